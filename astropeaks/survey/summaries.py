"""Results that show themselves as a few lines."""

from html import escape


class Summarized:
    """An object whose `_summary` is its text in a terminal, and its table in a notebook."""

    def _summary(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        lines = self._summary()
        width = max(map(len, lines))
        rows = (f"  {name:<{width}}  {text}" for name, text in lines.items())
        return "\n".join([type(self).__name__, *rows])

    def _repr_html_(self) -> str:
        cell, lines = '<{0} style="text-align: left">{1}</{0}>'.format, self._summary().items()
        rows = (f"<tr>{cell('th', escape(k))}{cell('td', escape(v))}</tr>" for k, v in lines)
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"
