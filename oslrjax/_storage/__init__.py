"""The formats of the files that oslrjax writes and reads again.

Each format has one module, with its schema, a migration for each step of version, and its reader
and writer: `fit_file`, `design_file`, `checkpoint_folder` and `study_toml`. Readers return the
newest schema whatever the file's version, so no other package knows an older one. The packages
above convert their objects to and from these schemas, key by key, so that renaming a field in the
code changes no file. docs/stored-formats.md describes the formats for users.
"""
