"""One self-contained HTML page about a fit. Every label from the user is escaped."""

import base64
import inspect
import io
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pystaneco.core.display import folded, pairs, paragraph
from pystaneco.errors import InputError
from pystaneco.resources import VERSION, PathLike, replacing

if TYPE_CHECKING:
    from plotnine import ggplot

    from pystaneco.core.fit import Fit

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; border: 0 }
th, td { padding: .2rem .7rem; border: 0; border-bottom: 1px solid #ddd; text-align: right }
tbody th { text-align: left }
img { max-width: 100% } pre { background: #f6f6f6; padding: 1rem; overflow-x: auto }
.problems { background: #fdf1e8 }
"""


def write_report(fit: "Fit[Any]", path: PathLike, extra: Mapping[str, "ggplot"], note: str) -> Path:
    if Path(path).suffix.lower() not in ("", ".html", ".htm"):
        raise InputError(f"A report is an HTML page, so its name should end in .html, not {Path(path).suffix}.")
    model, title = fit.model, f"{type(fit.model).__name__} fit"
    made = {"rows": f"{len(model.data):,}", "method": fit.method, "engine": fit.engine, "seed": fit.seed}
    parts = [
        f"<h1>{escape(title)}</h1>",
        paragraph(note),
        "<h2>Model</h2>" + pairs(model._settings() | made),
        "<h2>Estimates and checks</h2><p>Intervals are 95%.</p>" + fit._results_html(),
        "<h2>Plots</h2>",
        *(_figure(name, plot) for name, plot in extra.items()),
        *(_own_figure(fit, kind) for kind in fit.plot_kinds),
        "<h2>Priors</h2>" + pairs(model.priors) if fit._bayesian and model.priors else "",
        folded("Stan program", f"<pre>{escape(fit.stan_code)}</pre>"),
        f"<p>Made by pystaneco {VERSION}.</p>",
    ]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    body = "\n".join(parts)
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>{body}</body></html>'
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return Path(path)


def _own_figure(fit: "Fit[Any]", kind: str) -> str:
    title = kind.replace("_", " ").capitalize()
    try:
        return _figure(title, fit.plot(kind)) + paragraph(_description(fit._all_plotters()[kind]))
    except InputError as error:  # for instance, priors too vague to simulate from
        return f"<h3>{title}</h3><p>Not drawn: {escape(str(error))}</p>"


def _description(plotter: Any) -> str:
    """The first paragraph of its docstring, unless that speaks of arguments."""
    text = (inspect.getdoc(getattr(plotter, "func", plotter)) or "").partition("\n\n")[0]
    return "" if "`" in text else text


def _figure(title: str, plot: "ggplot") -> str:
    image = io.BytesIO()
    plot.save(image, format="png", dpi=110, verbose=False, limitsize=False)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<h3>{escape(title)}</h3><img alt="{escape(title)}" src="{source}">'
