"""``python run_script.py SCRIPT NAME`` runs a lesson or a page's code, and writes what it did to report.json.

NAME is the script's ``__name__``. Only ``fde.errors`` is imported beforehand, so a script that leans on
someone else's imports fails here as it would for a user.
"""

import io
import json
import sys
import warnings
from pathlib import Path

from fde.errors import AccuracyWarning

script, name = Path(sys.argv[1]), sys.argv[2]
printed = {}


def print_and_record(*values, **options):
    """The script's ``print``, which also keeps the text under the number of the line that printed it."""
    print(*values, **options)
    text = io.StringIO()
    print(*values, **options | {"file": text})
    line = sys._getframe(1).f_lineno
    printed[line] = printed.get(line, "") + text.getvalue()


warnings.simplefilter("error", AccuracyWarning)
names = {"__name__": name, "__file__": str(script), "print": print_and_record}
exec(compile(script.read_text(encoding="utf-8"), str(script), "exec"), names)

pyplot = sys.modules.get("matplotlib.pyplot")
report = {"names": list(names), "figures": len(pyplot.get_fignums()) if pyplot else 0, "printed": printed}
Path("report.json").write_text(json.dumps(report), encoding="utf-8")
