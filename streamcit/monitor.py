"""A test that keeps its counts, and takes in new logs as they arrive."""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

from streamcit.engine.inputs import engine_for
from streamcit.engine.options import (
    Names,
    Options,
    Running,
    Testing,
    checked,
    listed,
    one_of,
    question,
)
from streamcit.errors import StateError, StorageError, UsageError
from streamcit.result import Result, result_from
from streamcit.sources.discovery import STATE_FOLDER
from streamcit.sources.notes import Notes
from streamcit.sources.storage import normalise
from streamcit.state.commits import latest, on_latest
from streamcit.state.manifest import Manifest
from streamcit.state.merging import merged
from streamcit.state.scores import code_digest
from streamcit.state.settings import check_fits, plan_of, stored_options
from streamcit.state.store import MissingBlob, Store
from streamcit.state.transaction import Transaction
from streamcit.state.update import advance, intake_of

Location = str | os.PathLike[str]
_ON_MISSING = ("error", "keep", "rebuild")
_MERGE_ATTEMPTS = 5


class Monitor:
    """A state: a folder or URL that holds counts for one question.

    The first update creates it, and fixes `x`, `y`, `z` and the options, which are those of
    `ci_test`. Later, give the state alone, or the same question again. `on_missing` says what to
    do when a counted file is gone or changed: "error", "keep" or "rebuild".
    """

    def __init__(
        self,
        state: Location,
        x: str | None = None,
        y: str | None = None,
        z: Names = None,
        *,
        on_missing: str = "error",
        **options: Unpack[Options],
    ) -> None:
        self._options = checked(options)
        self._running = Running.of(self._options)
        self._on_missing = one_of("on-missing", on_missing, _ON_MISSING)
        self._asked = x, y, None if z is None else listed(z)
        self._store = _open(state, self._running)
        self._has_existed = False
        self._checked(latest(self._store))

    def update(
        self, data: Any, *, batch_id: str | int | None = None, on_missing: str | None = None
    ) -> Result:
        """Count the files of `data` that are not counted yet, or a batch that is in memory.

        A batch whose `batch_id` was counted before is ignored. One without an id always counts.
        """
        policy = one_of("on-missing", on_missing or self._on_missing, _ON_MISSING)
        identity = None if batch_id is None else str(batch_id)
        with contextlib.ExitStack() as resources:
            intake, is_done = intake_of(data, identity, policy, self._running, resources), False
            while not is_done:
                manifest, is_done = on_latest(
                    self._store,
                    lambda m: advance(self._store, self._checked(m), intake, self._options),
                )
                self._has_existed = True
        result = self._result_of(manifest) if self._has_result(manifest) else self.result()
        return _noted(replace(result, files_new=intake.files_new), intake.notes)

    def result(self) -> Result:
        """The result on all rows so far. It reads no logs, and changes nothing."""
        return on_latest(self._store, lambda manifest: self._result_of(self._checked(manifest)))

    def _checked(self, manifest: Manifest | None) -> Manifest:
        """The stored commit if it fits this call; without one, an empty state."""
        url, (x, y, z) = self._store.url, self._asked
        if manifest is not None:
            check_fits(manifest, x, y, z, self._options, url)
            self._has_existed = True
            return manifest
        if self._has_existed:
            raise StorageError(f"The state {url} has disappeared. Is its storage mounted?")
        if x is None or y is None:
            raise StateError(
                f"There is no state at {url}. To create one, update it with -x and -y."
            )
        _check_unused(self._store)
        asked = question(x, y, z)
        return Manifest(asked, stored_options(asked, self._options))

    def _has_result(self, manifest: Manifest) -> bool:
        is_current = manifest.result is not None and manifest.result["made_by"] == code_digest()
        return is_current and self._options.get("top") in (None, manifest.options["top"])

    def _result_of(self, manifest: Manifest) -> Result:
        testing, notes = Testing.of({**manifest.options, **self._options}), Notes()
        if manifest.result and self._has_result(manifest):
            result = result_from(manifest.result["fields"])
        else:
            with engine_for(self._running, [], notes) as engine:
                plan = plan_of(manifest, self._options)
                result = Transaction(self._store, engine, plan, testing).evaluate(manifest)[0]
        if manifest.number and manifest.result is None:
            notes.warn(
                "load", "An update is under way or was interrupted. The next one finishes it."
            )
        if pending := manifest.pending:
            notes.warn(
                "pending",
                "Files that are unfinished or damaged were left for a later update "
                f"({len(pending):,}), such as {pending[0]}.",
            )
        alarm, looks = manifest.history.alarm, manifest.history.looks
        result = replace(result, alarm=alarm, looks=looks, files_new=0, files_pending=len(pending))
        return _noted(result, notes)


def merge(out: Location, states: Iterable[Location], **options: Unpack[Options]) -> Result:
    """Join states of the same question, from disjoint inputs, into the new state `out`.

    The new state starts its own history of looks. The others are left as they are.
    """
    given, notes = checked(options), Notes()
    running = Running.of(given)
    target = _open(out, running)
    stores = [_open(state, running) for state in listed(states)]
    if not stores:
        raise UsageError("Give at least one state to merge.")
    if latest(target) is not None:
        raise StateError(f"The state {target.url} exists already. Merge into a new one.")
    _check_unused(target)
    for attempts_left in reversed(range(_MERGE_ATTEMPTS)):
        inputs = [(store, _existing(store)) for store in stores]
        check_fits(inputs[0][1], None, None, None, given, stores[0].url)
        try:
            with engine_for(running, [], notes) as engine:
                merged(target, inputs, given, engine)
            break
        except MissingBlob:  # An input may have been compacted meanwhile.
            if not attempts_left:
                raise
    if raised := [store.url for store, manifest in inputs if manifest.history.alarm]:
        notes.warn(
            "alarm", f"The alarm of {raised[0]} is raised. A merged state does not inherit it."
        )
    return _noted(Monitor(out, **options).result(), notes)


def _open(state: Location, running: Running) -> Store:
    if not isinstance(state, str | os.PathLike):
        raise UsageError(f"A state is a folder or URL, not {type(state).__name__}.")
    store = Store(normalise(state), running.storage)
    store.storage.reach(store.url)
    return store


def _existing(store: Store) -> Manifest:
    if (manifest := latest(store)) is None:
        raise StateError(f"There is no state at {store.url}.")
    return manifest


def _check_unused(store: Store) -> None:
    others = [
        n for n in store.storage.names_in(store.url) if n and n != STATE_FOLDER and n[0] != "."
    ]
    if others or store.storage.stat(store.url):
        raise StateError(
            f"{store.url} is not a state, and is not an empty folder. "
            "The state comes before the sources: streamcit update STATE SOURCE."
        )


def _noted(result: Result, notes: Notes) -> Result:
    return replace(result, warnings=[*result.warnings, *notes.sentences(())])
