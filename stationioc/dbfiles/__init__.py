"""The files of EPICS base: databases, templates, substitutions, startup scripts, access and autosave files."""
