"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them.

They use colours that colour-blind readers can tell apart, and change no matplotlib setting.
"""

__all__: list[str] = []
