"""The `stationioc` command."""

import os
import sys

from stationioc.errors import StationError, reason


def main() -> None:
    # Nothing here multiplies matrices, and each idle BLAS thread costs start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from .verbs import app

        app(prog_name="stationioc")
    except KeyboardInterrupt:
        sys.exit(130)
    except (StationError, OSError) as error:
        place = getattr(error, "filename", None) or "stationioc"
        print(error if isinstance(error, StationError) else f"{place}: {reason(error)}", file=sys.stderr)
        if isinstance(error, OSError):  # or Python would try again, as it exits, to write what failed
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(1)
