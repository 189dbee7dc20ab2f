"""Installs the npm packages that a folder's lock file pins."""

import functools
import shutil
import subprocess


@functools.cache
def npm_install(folder):
    installed = folder / "node_modules/installed-lock.json"
    if not installed.exists() or installed.read_bytes() != (folder / "package-lock.json").read_bytes():
        subprocess.run(
            ["npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error"], cwd=folder, check=True
        )
        shutil.copy(folder / "package-lock.json", installed)
    return folder
