import subprocess
import sys


def fho_command(*arguments, cwd):
    """Run the command as a user would."""
    return subprocess.run([sys.executable, "-m", "fho", *map(str, arguments)], cwd=cwd, capture_output=True, text=True)
