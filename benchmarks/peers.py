"""The released programs that bandwatch is compared with, each in an environment of its own."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks import ROOT

REQUIREMENTS = {
    "fuller": ("fuller==2.0.0", "mclahe==1.1.0", "tensorflow==2.19.*"),
    "fuller-gpu": ("fuller==2.0.0", "mclahe==1.1.0", "tensorflow[and-cuda]==2.19.*"),
    "sed": ("sed-processor==1.2.2",),
    "released": (f"git+{ROOT.as_uri()}@8ee17e3",),
    "sed-0": ("sed-processor==0.4.1",),
}


def peer_python(name: str) -> Path:
    """The interpreter of a peer's environment, which is built on first use.

    BANDWATCH_PEERS moves the environments, and BANDWATCH_PEER_PYTHON names another Python to build
    them from: TensorFlow 2.19 needs 3.12 or older.
    """
    folder = Path(os.environ.get("BANDWATCH_PEERS", ROOT / ".venv" / "peers")).absolute() / name
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp, wanted = folder / "installed.txt", "\n".join(REQUIREMENTS[name])
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing {name} in {folder}", file=sys.stderr)
        base = os.environ.get("BANDWATCH_PEER_PYTHON", sys.executable)
        run([base, "-m", "venv", folder])
        run([python, "-m", "pip", "install", "--quiet", *REQUIREMENTS[name]])
        stamp.write_text(wanted)
    return python


def run(command: list[str | Path], **environment: str) -> None:
    """Run quietly, and on failure stop with the end of what was printed."""
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, check=False
    )
    if done.returncode:
        words = " ".join(map(str, command))
        raise SystemExit(f"{(done.stdout + done.stderr)[-3000:]}\nFailed: {words}")
