"""The routes. Each names the right that it needs, and `guard` enforces that."""

from torchstock.web.pages import (
    comparison,
    configuration,
    data,
    entrance,
    results,
    revisions,
    running,
    sharing,
    stocks,
)

PAGES = [
    page
    for module in (entrance, stocks, data, configuration, running, results, comparison, revisions, sharing)
    for page in module.PAGES
]
