"""Puts ``cli/`` and ``saved_models/`` inside the ``sfd_keras`` namespace. See pyproject.toml."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["sfd_keras*"]), "sfd_keras.cli", "sfd_keras.saved_models"],
    package_dir={
        "sfd_keras": "sfd_keras",
        "sfd_keras.cli": "cli",
        "sfd_keras.saved_models": "saved_models",
    },
    package_data={
        "sfd_keras": ["py.typed"],
        "sfd_keras.acoustics": ["*.csv"],
        "sfd_keras.output.page": ["page.html", "*.js"],
        "sfd_keras.saved_models": ["shipped.json", "*/card.json", "*/history.csv", "*/model.*"],
    },
    include_package_data=False,
)
