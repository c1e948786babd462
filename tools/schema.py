import json


def schema() -> None:
    """Print the JSON Schema of the YAML files, for an editor."""
    from stationioc.kinds import PARTS
    from stationioc.layout.schema import file_schema

    print(json.dumps(file_schema(PARTS), indent=1))
