"""Options that take several files at once, as ``--calibrator cal*.wav`` does. Click has none."""

import click


class Several(click.Option):
    """An option that takes all the words up to the next option."""


def spelled_out(command: click.Command, words: list[str]) -> list[str]:
    """Return a command's words, with a ``Several`` option's flag before each of its values.

    Where the command's own arguments would then be missing, the last of those values are left to
    be them.
    """
    options = {flag: each for each in command.params for flag in each.opts if flag.startswith("-")}
    needed = sum(isinstance(each, click.Argument) and each.required for each in command.params)

    # Find the words that follow such an option's first value, and count the plain arguments.
    flags_by_index: dict[int, str] = {}
    open_flag = None
    awaits_value = False
    for index, word in enumerate(words):
        if awaits_value:
            awaits_value = False
        elif word == "--":
            needed -= len(words) - index - 1
            break
        elif word.startswith("-") and word != "-":
            flag, has_value, _ = word.partition("=")
            option = options.get(flag)
            awaits_value = isinstance(option, click.Option) and not (option.is_flag or has_value)
            open_flag = flag if isinstance(option, Several) else None
        elif open_flag:
            flags_by_index[index] = open_flag
        else:
            needed -= 1

    taken = list(flags_by_index)[: max(len(flags_by_index) - max(needed, 0), 0)]
    return [
        f"{flags_by_index[index]}={word}" if index in taken else word
        for index, word in enumerate(words)
    ]
