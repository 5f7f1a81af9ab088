"""`Monitor` and `merge`: a test that stores its counts, and adds new logs as they arrive."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Unpack

from streamcit.common.checks import listed, one_of
from streamcit.common.logs import suppress
from streamcit.config.docstrings import documents
from streamcit.config.options import Names, StateOptions, checked
from streamcit.config.question import question
from streamcit.config.resources import Resources
from streamcit.config.settings import Settings
from streamcit.errors import ConflictError, StateError, StorageError, StreamcitError, UsageError
from streamcit.execution.inputs import engine_for
from streamcit.messages import message
from streamcit.result import Result, result_from_json, warned
from streamcit.sources.discovery.listing import STATE_FOLDER
from streamcit.sources.fs.failures import Unreachable
from streamcit.sources.fs.urls import normalise
from streamcit.sources.notes import Notes
from streamcit.state.evaluation import Evaluation
from streamcit.state.intake.steps import Intake
from streamcit.state.merging import merged
from streamcit.state.settings import (
    check_fits,
    plan_of,
    settings_for,
    shows_the_same,
)
from streamcit.state.status import with_status
from streamcit.state.storage import health
from streamcit.state.storage.commits import latest, on_latest
from streamcit.state.storage.manifest import Manifest
from streamcit.state.storage.store import DamagedState, MissingBlob, Store
from streamcit.state.update import Policies, commit_next_step, has_files, intake_of, reset

Location = str | os.PathLike[str]
_ON_MISSING = ("error", "keep", "rebuild", "drop")
_ON_BAD_FILE = ("error", "skip")
_MERGE_ATTEMPTS = 5
_LONGEST_NOTE = 2_000


@documents(StateOptions)
class Monitor:
    """A state: a folder or URL that holds the counts for one question, and an alarm.

    The first update creates it, and fixes the question and its options. Later, give the state
    alone, or the same question again.

    Parameters
    ----------
    state : str or path
        A folder or URL that is empty, or holds a state.
    x, y : str, optional
        The two columns. Only a new state needs them.
    z : str or list of str, optional
        The columns to hold fixed.
    on_missing : {"error", "keep", "rebuild", "drop"}
        For counted files that have gone. With "error", a state with periods keeps the rows of
        files that look expired and counts other periods again, and a state without periods stops.
        "keep" keeps the rows. "rebuild" counts each period that has files from those alone. "drop"
        drops the rows in every period.
    on_bad_file : {"error", "skip"}
        For a file that cannot be read: stop, or set it aside, report it and go on.
    **options

    Raises
    ------
    StateError
        If the state is damaged, too new, or holds another question.
    UsageError
        If an option makes no sense.

    Examples
    --------
    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> monitor = Monitor(folder.name, "variant", "clicked", period="day=1d", window="2d")
    >>> for day in ("2026-03-01", "2026-03-02", "2026-03-03"):
    ...     result = monitor.update({"variant": ["A", "B"], "clicked": [0, 1], "day": [day, day]})
    >>> [(period["start"], period["rows"]) for period in result.periods]
    [('2026-03-02T00:00:00Z', 2), ('2026-03-03T00:00:00Z', 2)]
    >>> folder.cleanup()
    """

    def __init__(
        self,
        state: Location,
        x: str | None = None,
        y: str | None = None,
        z: Names = None,
        *,
        on_missing: str = "error",
        on_bad_file: str = "error",
        **options: Unpack[StateOptions],
    ) -> None:
        self._options = checked(options, StateOptions)
        self._resources = Resources.parse(self._options)
        self._policies = _checked_policies(on_missing, on_bad_file)
        self._asked = x, y, None if z is None else listed(z)
        self._store = _open(state, self._resources)
        self._has_existed = False
        self._checked(latest(self._store))

    def update(
        self,
        data: Any,
        *,
        batch_id: str | int | None = None,
        on_missing: str | None = None,
        on_bad_file: str | None = None,
    ) -> Result:
        """Count the rows of `data` that are not counted yet, and take a look at the alarm.

        Parameters
        ----------
        data : path, URL, list of them, or data in memory
            Files are known by their content, and count once. Data in memory is a batch.
        batch_id : str or int, optional
            A batch whose id was counted before is ignored. One without an id always counts.
        on_missing, on_bad_file : str, optional
            For this call, in place of the monitor's own.

        Returns
        -------
        Result
            On all rows so far, or on those of the window.

        Raises
        ------
        DataError
            If a file is bad, or it is unclear what became of a counted one. The counts stay as
            they were, and `result` says that updates are blocked.
        StorageError
            If a disk or store fails. Running the update again is safe.

        Examples
        --------
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> monitor = Monitor(folder.name, "variant", "clicked")
        >>> batch = {"variant": ["A", "B"], "clicked": [True, False]}
        >>> [monitor.update(batch, batch_id=offset).rows for offset in (812, 812, 814)]
        [2, 2, 4]
        >>> folder.cleanup()
        """
        own = self._policies
        policies = _checked_policies(on_missing or own.on_missing, on_bad_file or own.on_bad_file)
        identity = None if batch_id is None else str(batch_id)
        with contextlib.ExitStack() as cleanup, self._noting_health(has_files(data)):
            intakes: list[Intake] = []  # Created in the first step, since it needs stored filters.

            def step(stored: Manifest | None) -> tuple[Manifest, bool]:
                base = self._checked(stored)
                settings = settings_for(base, self._options)
                if not intakes:
                    reading = plan_of(base, settings).reading
                    intakes.append(
                        intake_of(data, identity, policies, reading, self._resources, cleanup)
                    )
                return commit_next_step(self._store, base, intakes[0], settings)

            is_done = False
            while not is_done:
                manifest, is_done = on_latest(self._store, step)
                self._has_existed = True
        result = self._result_of(manifest) if self._has_result(manifest) else self.result()
        (intake,) = intakes
        is_new = intake.has_raised_alarm and result.alarm
        return warned(
            replace(result, files_new=intake.files_new, alarm_is_new=is_new),
            intake.notes.messages(),
        )

    def result(self) -> Result:
        """Give the result as of the last update. It reads no logs, and changes nothing.

        Returns
        -------
        Result
            With the alarm, its history, `updated_at`, and `blocked` if updates have stopped.

        Raises
        ------
        StateError
            If the state is damaged.

        Examples
        --------
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> _ = Monitor(folder.name, "x", "y").update({"x": [0, 1], "y": [1, 1]})
        >>> result = Monitor(folder.name).result()
        >>> result.rows, result.alarm, result.blocked
        (2, False, None)
        >>> folder.cleanup()
        """
        return on_latest(self._store, lambda manifest: self._result_of(self._checked(manifest)))

    def reset(self, note: str | None = None) -> Result:
        """Acknowledge the alarm, which then tests only the rows that come from now on.

        The counts stay, and so the result's p-value and verdict still cover the earlier rows.

        Parameters
        ----------
        note : str, optional
            What was found or done. The history keeps it.

        Returns
        -------
        Result
            With the alarm lowered.

        Raises
        ------
        StateError
            If there is no state yet.

        Examples
        --------
        >>> import tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> monitor = Monitor(folder.name, "x", "y")
        >>> monitor.update({"x": [0, 1] * 50, "y": [0, 1] * 50}).alarm
        True
        >>> result = monitor.reset("rolled back")
        >>> result.alarm, result.events[-1]["note"]
        (False, 'rolled back')
        >>> folder.cleanup()
        """
        if not isinstance(note, str | None) or len(note or "") > _LONGEST_NOTE:
            raise UsageError(
                message(
                    "{--note} is a text of at most {longest_note:,} characters.",
                    longest_note=_LONGEST_NOTE,
                )
            )

        def attempt(manifest: Manifest | None) -> Manifest:
            if not (base := self._checked(manifest)).number:
                raise StateError(f"There is no state at {self._store.name}.")
            return reset(self._store, base, note or "")

        manifest = on_latest(self._store, attempt)
        return self._result_of(manifest) if self._has_result(manifest) else self.result()

    @contextlib.contextmanager
    def _noting_health(self, reads_files: bool) -> Iterator[None]:
        """Record in the state that the update finished, or that updates are blocked.

        Only a failure to update from files blocks, because it will recur at every update. A bad
        batch or a bad call concerns only its caller.
        """
        try:
            yield
        except StreamcitError as error:
            is_lasting = not isinstance(error, UsageError | ConflictError | DamagedState)
            # If a remote source is unreachable, a remote state may be unreachable too.
            is_lasting &= not (
                isinstance(error, Unreachable) and not self._store.filesystem.is_local
            )
            with suppress(StateError, StorageError):  # Leave an unusable state untouched.
                if reads_files and is_lasting and self._checked(latest(self._store)).number:
                    health.note_blocked(self._store, error)
            raise
        health.note_finished(self._store, unblocks=reads_files)

    def _checked(self, manifest: Manifest | None) -> Manifest:
        """Return the stored commit, checked against this call, or an empty state if it is None."""
        name, (x, y, z) = self._store.name, self._asked
        if manifest is not None:
            check_fits(manifest, x, y, z, self._options, name)
            self._has_existed = True
            return manifest
        if self._has_existed:
            raise StorageError(f"The state {name} has disappeared. Is its storage mounted?")
        if x is None or y is None:
            raise StateError(
                f"There is no state at {name}. "
                + message("To create one, update it with {-x} and {-y}.")
            )
        _check_unused(self._store)
        asked = question(x, y, z, self._options.get("by"))
        return Manifest(asked, Settings.parse(self._options).stored(asked))

    def _has_result(self, manifest: Manifest) -> bool:
        """Whether the commit's cached result is valid for this code and these options."""
        return manifest.has_current_result and shows_the_same(manifest, self._options)

    def _result_of(self, manifest: Manifest) -> Result:
        notes = Notes()
        if manifest.result and self._has_result(manifest):
            result = result_from_json(manifest.result["fields"])
        else:
            settings = settings_for(manifest, self._options)
            plan = plan_of(manifest, settings)
            with engine_for(self._resources, [], notes) as engine:
                is_lenient = shows_the_same(manifest, self._options)
                evaluation = Evaluation(self._store, engine, plan, settings, is_lenient)
                result = evaluation.result(manifest)
        return with_status(result, self._store, manifest, notes)


@documents(StateOptions)
def merge(out: Location, states: Iterable[Location], **options: Unpack[StateOptions]) -> Result:
    """Join states of the same question, from disjoint inputs, into a new state.

    The new state starts its own history of looks. The others are left as they are.

    Parameters
    ----------
    out : str or path
        A folder or URL that is empty.
    states : list of str or path
        The states to join.
    **options

    Returns
    -------
    Result
        That of the new state.

    Raises
    ------
    StateError
        If the states ask different questions, or share a file, its rows or a `batch_id`.

    Examples
    --------
    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> states = [f"{folder.name}/{region}" for region in ("east", "west")]
    >>> for state in states:
    ...     _ = Monitor(state, "x", "y").update({"x": [0, 1], "y": [1, 0]})
    >>> merge(f"{folder.name}/all", states).rows
    4
    >>> folder.cleanup()
    """
    given, notes = checked(options, StateOptions), Notes()
    resources = Resources.parse(given)
    target = _open(out, resources)
    stores = [_open(state, resources) for state in listed(states)]
    if not stores:
        raise UsageError("Give at least one state to merge.")
    if latest(target) is not None:
        raise StateError(f"The state {target.name} exists already. Merge into a new one.")
    _check_unused(target)
    for attempts_left in reversed(range(_MERGE_ATTEMPTS)):
        inputs = [(store, _existing(store)) for store in stores]
        check_fits(inputs[0][1], None, None, None, given, stores[0].name)
        try:
            with engine_for(resources, [], notes) as engine:
                merged(target, inputs, given, engine)
            break
        except MissingBlob:  # An input may have been compacted meanwhile.
            if not attempts_left:
                raise
    if raised := [store.name for store, manifest in inputs if manifest.history.alarm]:
        notes.warn(
            "alarm_not_inherited",
            f"The alarm of {raised[0]} is raised. A merged state does not inherit it.",
        )
    result = Monitor(out, **options).result()
    return warned(replace(result, alarm_is_new=result.alarm), notes.messages())


def _checked_policies(on_missing: str, on_bad_file: str) -> Policies:
    return Policies(
        one_of("on_missing", on_missing, _ON_MISSING),
        one_of("on_bad_file", on_bad_file, _ON_BAD_FILE),
    )


def _open(state: Location, resources: Resources) -> Store:
    if not isinstance(state, str | os.PathLike):
        raise UsageError(f"A state is a folder or URL, not {type(state).__name__}.")
    store = Store(normalise(state), resources.storage)
    store.filesystem.check_reachable(store.url)
    return store


def _existing(store: Store) -> Manifest:
    if (manifest := latest(store)) is None:
        raise StateError(f"There is no state at {store.name}.")
    return manifest


def _check_unused(store: Store) -> None:
    others = [
        n for n in store.filesystem.names_in(store.url) if n and n != STATE_FOLDER and n[0] != "."
    ]
    if others or store.filesystem.stat(store.url):
        raise StateError(
            f"{store.name} is not a state, and is not an empty folder. "
            "The state comes before the sources: streamcit update STATE SOURCE."
        )
