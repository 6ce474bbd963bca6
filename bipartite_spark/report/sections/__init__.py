"""The report's sections, in text, tables and captioned figures."""
