"""The files of EPICS base: databases, templates and substitutions."""
