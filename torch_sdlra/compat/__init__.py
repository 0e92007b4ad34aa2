"""All that exists only for the files of earlier releases. Nothing else in the library refers to it."""

from . import classes, modules


def install() -> None:
    modules.install()
    classes.install()
