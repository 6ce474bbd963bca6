# A daily job on serverless compute. docs/databricks.md says how to deploy it.
bundle:
  name: bipartite
  databricks_cli_version: ">= 0.256.0" # from here on, `*.whl` takes only the newest version of a wheel

sync:
  paths: [../..] # the whole repository, so that the notebooks go along

variables:
  settings:
    description: The settings file of the analysis, in the workspace or in a volume
    default: ${workspace.file_path}/conf/databricks/experiment.yaml

artifacts:
  bipartite_spark:
    type: whl
    path: ../..
    build: python3 -m pip wheel --no-deps --wheel-dir dist .
    dynamic_version: true # compute keeps a wheel by its version, so each deployment gets a new one

resources:
  jobs:
    bipartite:
      name: bipartite
      max_concurrent_runs: 1
      schedule:
        quartz_cron_expression: 0 0 3 * * ?
        timezone_id: UTC
      parameters:
        - name: as_of
          default: "{{job.start_time.iso_date}}"
      tasks:
        - task_key: run
          max_retries: 2
          environment_key: bipartite
          python_wheel_task:
            package_name: bipartite_spark
            entry_point: bipartite
            parameters:
              - run
              - ${var.settings}
              - --set
              - as_of={{job.parameters.as_of}}
              - --run-id
              - "{{job.run_id}}"
              - --require-report
      environments:
        - environment_key: bipartite
          spec:
            environment_version: "4"
            dependencies: [../../dist/*.whl] # without the extra `spark`: installing pyspark stops a serverless session

targets:
  dev:
    mode: development # the schedule is paused
    default: true
  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/${bundle.target}
