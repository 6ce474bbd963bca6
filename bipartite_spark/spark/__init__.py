"""Sessions on both engines, and whatever differs between them.

`session` finds or starts a session, after `engine_choice` has said on which engine. `embedded` and `local_spark` start
one each. `operations` holds the DataFrame steps that need care on one engine, and `passes` runs NumPy as tasks.
"""
