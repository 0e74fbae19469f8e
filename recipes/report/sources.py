"""Which data a run has read. Runs on different data are never averaged or compared."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from ..data.catalog import OWN_NAMES
from ..migrations import working_directory
from ..runs.folder import Run
from ..runs.provenance import data_locations

_OURS = "torchsal_recipes.data."


class Source(NamedTuple):
    """A data module's class, the name of its data set, its files' places, and their digest."""

    module: str = ""
    dataset: str = ""
    places: tuple[tuple[str, str], ...] = ()
    digest: str = ""
    #: Whether runs without a digest have read these files in another way.
    reading_has_changed: bool = False

    @property
    def is_text(self) -> bool:
        return self.module.endswith(".Text")


def source_of(run: Run, config: Mapping[str, Any]) -> Source:
    """Describe the data of a run, whose ``config`` has dotted keys."""
    module, dataset = (str(config.get(f"data.{key}") or "") for key in ("class_path", "dataset"))
    places = run.about.get("locations") or data_locations(
        config, working_directory(run.path, config)
    )
    digest = str(run.about.get("data_digest", ""))
    if module.startswith(_OURS) and module.endswith(".Images"):
        # A public data set is the same wherever it lies, unless its digest says otherwise.
        places, dataset = (places, "") if dataset in OWN_NAMES else ({}, dataset)
    has_changed = bool(run.about.get("reading_has_changed"))
    return Source(module, dataset, tuple(sorted(places.items())), digest, has_changed)


def without_needless_digests(sources: Sequence[Source]) -> list[Source]:
    """Keep digests only where they differ, so that runs from before there were any still count."""
    # Our digests cover the files, so a folder that has been moved or copied is still the same data.
    first: dict[Source, Source] = {}
    sources = [
        first.setdefault(x._replace(places=()), x) if x.digest and x.module.startswith(_OURS) else x
        for x in sources
    ]
    plain = [each._replace(digest="", reading_has_changed=False) for each in sources]
    pairs = list(zip(sources, plain, strict=True))
    misread = {place for each, place in pairs if each.reading_has_changed}
    digests = defaultdict(set)
    for each, place in pairs:
        if each.digest or place in misread:
            digests[place].add(each.digest)
    return [y._replace(digest=x.digest) if len(digests[y]) > 1 else y for x, y in pairs]


def source_titles(sources: Collection[Source]) -> dict[Source, str]:
    """Give each source the shortest title that no other has."""
    titles: dict[Source, str] = {}
    longest = max((len(PurePath(x).parts) for each in sources for _, x in each.places), default=1)
    for depth in range(1, longest + 1):
        candidates = {each: _title(each, depth) for each in sources}
        for each, title in candidates.items():
            if list(candidates.values()).count(title) == 1:
                titles.setdefault(each, title)
    # What is left differs only in the module of its class, or in the option that gives a path.
    for each in set(sources) - titles.keys():
        details = [each.module or "no data module", *(key for key, _ in each.places)]
        titles[each] = f"{_title(each, longest)} ({', '.join(details)})".lstrip()
    return titles


def _title(source: Source, depth: int) -> str:
    """Name a source by the last ``depth`` parts of its paths."""
    words = [PurePath(*PurePath(place).parts[-depth:]).as_posix() for _, place in source.places]
    if source.dataset:
        words.insert(0, source.dataset)
    if source.module and not source.module.startswith(_OURS):
        words.insert(0, source.module.rpartition(".")[2])
    elif source.is_text and not words:
        words = ["the default text"]
    return ", ".join(words) + f" (contents {source.digest[-6:]})" * bool(source.digest)
