"""Sets up all that blochscope needs, in .venv beside this file, and then runs it.

    python start.py demo [OPTIONS]    runs `blochscope demo`, or any other command
    python start.py test [OPTIONS]    runs the tests
    python start.py lint              runs ruff, mypy and import-linter

It uses the standard library alone, and no syntax that would keep an old Python from saying what is needed.
"""

from __future__ import annotations

import importlib.util
import os
import platform
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
SYSTEM = platform.system()
OLDEST = (3, 11)
NEWEST_ON_A_MAC = (3, 13)
"""The newest Python for which all the libraries have wheels there."""
QT_PACKAGES = (
    "libegl1", "libgl1", "libglib2.0-0", "libdbus-1-3", "libfontconfig1", "libxkbcommon-x11-0", "libxcb-cursor0",
    "libxcb-icccm4", "libxcb-image0", "libxcb-keysyms1", "libxcb-randr0", "libxcb-render-util0", "libxcb-shape0",
    "libxcb-xkb1", "fonts-dejavu-core",
)  # fmt: skip


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def set_up(command: list[str], failure: str) -> None:
    """Run a step of the set-up. It prints to standard error, so that `--json` stands alone on standard output."""
    try:
        failed = subprocess.run(command, stdout=sys.stderr).returncode
    except OSError as error:
        sys.exit(f"Cannot run {command[0]}: {error.strerror}. {failure}")
    if failed:
        sys.exit(failure)


def answer(command: list[str]) -> str:
    """What a command prints, or nothing if it cannot be run."""
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace").stdout.strip()
    except OSError:
        return ""


def in_venv(program: str) -> str:
    return str(VENV / "Scripts" / f"{program}.exe" if SYSTEM == "Windows" else VENV / "bin" / program)


def suitable_python() -> list[str]:
    """This Python, or another that is installed. A Mac's own is too old."""
    if SYSTEM == "Darwin" and platform.machine() != "arm64":
        sys.exit(
            "On a Mac, blochscope needs Apple silicon and a Python built for it: its libraries have no Intel builds."
        )
    here = sys.version_info[:2]
    if here >= OLDEST and (SYSTEM != "Darwin" or here <= NEWEST_ON_A_MAC):
        return [sys.executable]
    for minor in range(NEWEST_ON_A_MAC[1], OLDEST[1] - 1, -1):
        command = ["py", f"-3.{minor}"] if SYSTEM == "Windows" else [f"python3.{minor}"]
        if answer([*command, "--version"]).startswith(f"Python 3.{minor}."):
            return command
    wanted = f"to 3.{NEWEST_ON_A_MAC[1]}" if SYSTEM == "Darwin" else "or later"
    sys.exit(f"blochscope needs Python 3.{OLDEST[1]} {wanted}, and this is {here[0]}.{here[1]}. Install one.")


def install_system_packages() -> None:
    """Qt's libraries, on Debian and Ubuntu. On Windows and a Mac its wheels bring all that it needs."""
    if SYSTEM != "Linux" or not shutil.which("apt-get"):
        return
    wanted = [*QT_PACKAGES, *([] if importlib.util.find_spec("ensurepip") else ["python3-venv"])]
    listing = answer(["dpkg-query", "--show", "--showformat=${Package} ${Status}\n"])
    installed = {line.split()[0] for line in listing.splitlines() if line.endswith("ok installed")}
    # Newer releases add t64 to some names.
    missing = [name for name in wanted if not installed & {name, name + "t64"}]
    if missing:
        say(f"Installing system packages: {' '.join(missing)}")
        sudo = [] if answer(["id", "-u"]) == "0" else ["sudo"]
        failure = f"Have an administrator run: apt-get install {' '.join(missing)}"
        apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        set_up([*apt, "update"], failure)
        set_up([*apt, "install", "-y", *missing], failure)


def install_libraries(extras: str) -> None:
    """Again only when pyproject.toml has changed, or the last attempt did not finish."""
    stamp, home, project = (
        VENV / f"installed{extras}",
        VENV / "made-for",
        (ROOT / "pyproject.toml").read_bytes(),
    )
    if home.exists() and (home.read_bytes() != os.fsencode(ROOT) or not Path(in_venv("python")).exists()):
        sys.exit(f"{VENV} was made for another folder or another Python. Delete it, and start again.")
    if stamp.exists() and stamp.read_bytes() == project:
        return
    if not Path(in_venv("pip")).exists():
        set_up(
            [*suitable_python(), "-m", "venv", str(VENV)], f"Could not make a virtual environment in {VENV}."
        )
    home.write_bytes(os.fsencode(ROOT))
    say("Installing blochscope and its libraries (about 3 GB, a few minutes).")
    failure = "The installation failed, as pip says above. The same command takes it up again."
    if SYSTEM == "Windows":
        failure += (
            " If a file's name was too long, enable long paths, or move this folder nearer the drive's root."
        )
    pip = [in_venv("python"), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    set_up([*pip, "--editable", f"{ROOT}{extras}"], failure)
    stamp.write_bytes(project)


def link_packages() -> None:
    """The packages are top-level folders, and mypy must see them under their namespace."""
    namespace = ROOT / ".typing" / "blochscope"
    namespace.mkdir(parents=True, exist_ok=True)
    for marker in ROOT.glob("*/py.typed"):
        link = namespace / marker.parent.name
        if os.path.lexists(link):
            continue
        if SYSTEM == "Windows":  # A symbolic link needs a privilege there, and a junction does not.
            set_up(["cmd", "/c", "mklink", "/J", str(link), str(marker.parent)], f"Could not make {link}.")
        else:
            link.symlink_to(Path("..", "..", link.name))


def lint() -> int:
    """The status of the first check that fails."""
    link_packages()
    for program, *arguments in (
        ("ruff", "check", "."),
        ("ruff", "format", "--check", "."),
        ("mypy",),
        ("mypy", "start.py"),
        ("lint-imports",),
    ):
        status = subprocess.run([in_venv(program), *arguments]).returncode
        if status:
            return status
    return 0


def hand_over(command: list[str]) -> int:
    """Run a program that alone decides what Ctrl-C does: it may need time to turn the outputs off."""
    if SYSTEM != "Windows":
        os.execv(command[0], command)
    # Windows cannot replace a process. It sends Ctrl-C and Ctrl-Break to this one and to its child alike.
    for name in ("SIGINT", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: None)
    return subprocess.run(command).returncode


def main(arguments: list[str]) -> int:
    job, *options = arguments or ["demo"]
    install_system_packages()
    install_libraries(f"[{job}]" if job in ("test", "lint") else "")
    os.environ["PATH"] = os.pathsep.join([str(Path(in_venv("python")).parent), os.environ.get("PATH", "")])
    if job not in ("test", "lint"):
        return hand_over([in_venv("blochscope"), job, *options])
    os.chdir(ROOT)
    return lint() if job == "lint" else hand_over([in_venv("pytest"), *options])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
