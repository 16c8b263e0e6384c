import sys
from pathlib import Path

# The examples import each other as they do when run as scripts.
sys.path.append(str(Path(__file__).parents[2] / "examples"))
