"""This module lets an option take several files at once, as ``--calibrator cal*.wav`` does.

Click has no such option, but it lets an option be repeated. So the command line is rewritten, with
the flag before each of the values.
"""

import click


class MultiValueOption(click.Option):
    """This is an option that takes all the words up to the next option."""


def with_flags_repeated(command: click.Command, words: list[str]) -> list[str]:
    """Return a command line with the flag of a ``MultiValueOption`` before each of its values.

    If the command's positional arguments would then be missing, the last values get no flag, and so
    become those arguments.

    Args:
        command: The command that is to parse the line.
        words: The words that follow the command's name.
    """
    options_by_flag = {
        flag: parameter
        for parameter in command.params
        for flag in parameter.opts
        if flag.startswith("-")
    }
    missing_arguments = sum(
        isinstance(parameter, click.Argument) and parameter.required for parameter in command.params
    )

    # Find the words that follow such an option's first value, and count the plain arguments.
    flags_by_index: dict[int, str] = {}
    open_flag = None
    awaits_value = False
    for index, word in enumerate(words):
        if awaits_value:
            # This is the first value of the option before it, which click takes by itself.
            awaits_value = False
        elif word == "--":
            # All the remaining words are plain arguments.
            missing_arguments -= len(words) - index - 1
            break
        elif word.startswith("-") and word != "-":
            # An option ends the values of the one before it. It may hold a value, as --flag=value.
            flag, equals_sign, _ = word.partition("=")
            option = options_by_flag.get(flag)
            takes_value = isinstance(option, click.Option) and not option.is_flag
            awaits_value = takes_value and not equals_sign
            open_flag = flag if isinstance(option, MultiValueOption) else None
        elif open_flag:
            flags_by_index[index] = open_flag
        else:
            missing_arguments -= 1

    # Leave as many of the last values as there are arguments missing, and flag the others.
    value_count = max(len(flags_by_index) - max(missing_arguments, 0), 0)
    value_indices = list(flags_by_index)[:value_count]
    return [
        f"{flags_by_index[index]}={word}" if index in value_indices else word
        for index, word in enumerate(words)
    ]
