"""Quick fits to draw, and a reader for the pages made of them."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
from matplotlib.figure import Figure

from chdp_core.report import write_report
from tests.posterior.toys import prior_fit


def fit_with(frame, z, response=("y",), group="g", kernels=(), **spec):
    """A fit of built-in plugins whose partition is ``z``. Its other draws are from the prior."""

    def add_counts(stats):
        stats["proposals"], stats["acceptance"] = stats["seconds"] * 8, stats["seconds"] / 2

    spec = {
        "data": {"response": list(response), **({"group": group} if group else {})},
        "likelihood": {"name": "gaussian"},
        "weights": {"name": "chdp" if kernels else "hdp", "components": int(np.max(z)) + 2},
        "kernels": [{"name": name, "covariate": column} for column, name in kernels],
        "sampler": {"seed": 1},
    } | spec
    return prior_fit(frame, z=np.tile(z, (2, 10, 1)), edit=add_counts, **spec)


def blank():
    return Figure().subplots()


class Page(HTMLParser):
    """A page's ``tags``, ``links``, ``text``, and the ``figures``' own lists of strings."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.figures, self.text = set(), [], [], ""
        self.feed(html)

    @classmethod
    def of(cls, fit, folder):
        write_report(fit, folder / "report.html")
        return cls((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            texts = svg.findall(".//{*}text")
            self.figures.append(["".join(each.itertext()).strip("\u200b") for each in texts])

    def handle_data(self, data):
        self.text += data
