"""The files of deploy/recipes, as they stand but for the addresses of origins and files."""

import shutil
from pathlib import Path

RECIPES = Path(__file__).parents[2] / "deploy/recipes"


def copy_recipe(name, folder, *origins):
    """The origins replace those on ports 8000, 8001 and so on."""
    shutil.copytree(RECIPES, folder, dirs_exist_ok=True)
    text = (RECIPES / f"{name}.toml").read_text().replace("/etc/hedgecache", str(folder))
    for port, origin in enumerate(origins, 8000):
        text = text.replace(f'"http://127.0.0.1:{port}"', f'"{origin}"')
    (config := folder / "hedgecache.toml").write_text(text)
    return config
