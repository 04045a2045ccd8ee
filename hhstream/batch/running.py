"""Running a table of members: sharing it out among stacks, and finding the members whose values are bad."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from hhstream.batch.members import Column, Indices, MemberTable
from hhstream.batch.result import BatchResult, Harvest
from hhstream.batch.stack import Stack, Template
from hhstream.batch.variation import Variation
from hhstream.errors import HHStreamError, InputError, collected_warnings, warn
from hhstream.network.build import build_network
from hhstream.program.team import Team

Progress = Callable[[float, float], None]  # ms simulated so far and in all, summed over the members
_KEPT_TEMPLATES, _KEPT_STACKS = 4, 3  # a fit comes back to a few numbers of members
_MOST_LIKE_REFUSALS = 50  # when so many members fail in the same words, the fault is the config's


def _with_row(table: MemberTable, row: MemberTable, members: Indices) -> MemberTable:
    """Return the table with these members' values replaced by those of a table of one row."""
    columns = {}
    for name, column in table.columns.items():
        numbers = column.numbers.copy()
        numbers[members] = row.columns[name].numbers[0]
        columns[name] = Column(numbers, column.unit)
    return MemberTable(columns, table.sweeps)


def _bad_members(stack: Stack, table: MemberTable, suspects: Indices) -> Iterator[tuple[int, InputError]]:
    """Find those of the `suspects` whose values a stack refuses, by halving. All others get good values meanwhile."""
    others = np.setdiff1d(np.arange(len(table)), suspects)
    try:
        stack.set_values(_with_row(table, stack.template.row, others))
        return
    except InputError as error:
        if not len(suspects):  # so no member is to blame
            raise
        refusal = error
    if len(suspects) == 1:
        yield int(suspects[0]), refusal
    else:
        for half in np.array_split(suspects, 2):
            yield from _bad_members(stack, table, half)


class Runner:
    """Runs tables of members of one variation, and keeps what it has built for the next table.

    Args:
        input_sweeps: by an input's number in the config, the only sweep in which it acts.
        tolerant: whether a member with bad values fails like one that diverges. Otherwise it is an error.
        keeps_checkpoints: whether the harvest gets each member's state at the end.
    """

    def __init__(
        self,
        variation: Variation,
        *,
        input_sweeps: Mapping[int, int] | None = None,
        tolerant: bool = False,
        keeps_checkpoints: bool = False,
        team: Team | None = None,
    ) -> None:
        self.variation = variation
        self.input_sweeps = input_sweeps or {}
        self.tolerant = tolerant
        self.keeps_checkpoints = keeps_checkpoints
        self.team = team or Team()
        self.apart_names = variation.apart_names
        self._templates: dict[object, Template] = {}  # the last used comes last, here and in `_stacks`
        self._stacks: dict[tuple[Template, int], Stack] = {}

    def _refuse(self, table: MemberTable, member: int, error: InputError, errors: dict[int, str]) -> None:
        """Note or raise why a member cannot be built. Its own run says that best."""
        if not self.input_sweeps:
            try:
                with collected_warnings():
                    build_network(self.variation.separate(table.written(member)))
            except InputError as own_error:
                error = own_error
        errors[member] = str(error)
        if not self.tolerant:
            raise InputError(f"member {member} ({table.describe(member)}): {error}") from None

    def _template(self, table: MemberTable, group: Indices, errors: dict[int, str]) -> Template | None:
        """Return the template for members that can share a stack, or None if all their values are bad."""
        given_units = tuple(column.unit and column.unit.name for column in table.columns.values())
        key = given_units, tuple(table.columns[name].written(group[0]) for name in self.apart_names)
        template = self._templates.pop(key, None)
        refusals: Counter[str] = Counter()
        for member in group.tolist():
            if template:
                break
            try:
                template = Template(self.variation, table, member, self.input_sweeps)
            except InputError as error:
                self._refuse(table, member, error, errors)
                refusals[errors[member]] += 1
                if refusals[errors[member]] >= _MOST_LIKE_REFUSALS:
                    raise InputError(errors[member]) from None
        if template:
            self._templates[key] = template
            while len(self._templates) > _KEPT_TEMPLATES:
                del self._templates[next(iter(self._templates))]
        return template

    def _stack(self, template: Template, count: int) -> Stack:
        stack = self._stacks.pop((template, count), None) or Stack(template)
        self._stacks[template, count] = stack
        while len(self._stacks) > _KEPT_STACKS:
            self._stacks.pop(next(iter(self._stacks))).close()
        return stack

    def _set_values(self, stack: Stack, table: MemberTable, members: Indices, errors: dict[int, str]) -> None:
        """Give a stack these members of the table. One whose values are bad runs with good ones, and has failed."""
        part = table.take(members)
        try:
            stack.set_values(part)
        except InputError:
            list(_bad_members(stack, part, np.arange(0)))
            bad = []
            for number, error in _bad_members(stack, part, np.arange(len(part))):
                self._refuse(table, int(members[number]), error, errors)
                bad.append(number)
            stack.set_values(_with_row(part, stack.template.row, np.array(bad, np.int64)))

    def _run_group(
        self, template: Template, table: MemberTable, group: Indices, harvest: Harvest, report: Callable[[float], None]
    ) -> None:
        """Run members in parts of one size, so that one stack serves them all."""
        parts = -(-len(group) // template.most_members)
        count = -(-len(group) // parts)
        stack = self._stack(template, count)
        for first in range(0, len(group), count):
            members = group[first : first + count]
            refused: dict[int, str] = {}
            self._set_values(stack, table, np.pad(members, (0, count - len(members)), mode="edge"), refused)
            harvest.refuse(refused)
            stack.run(harvest, members, partial(_report_part, report, first, len(members)))
            if self.keeps_checkpoints:
                stack.keep_checkpoints(harvest, members)

    def _run_own_share(self, table: MemberTable, progress: Progress | None) -> tuple[Harvest, Template, Indices]:
        """Run this process's members. Returns what they recorded, the template of any member, and their numbers."""
        refused: dict[int, str] = {}
        harvest, template, done, own = None, None, 0, []
        rank, ranks = self.team.share.rank, self.team.share.ranks

        def report(members: float) -> None:
            if progress:
                duration = self.variation.config.run.duration
                progress((done + members * ranks) * duration, len(table) * duration)

        for number, group in enumerate(table.groups(self.apart_names)):
            if found := self._template(table, group, refused):
                template = found
                harvest = harvest or Harvest.empty(template.description, template.steps, len(table))
                own.append(np.array_split(group, ranks)[(rank + number) % ranks])
                if len(own[-1]):
                    self._run_group(template, table, own[-1], harvest, report)
            done += len(group)
        if harvest is None or template is None:
            member = min(refused)
            raise InputError(f"member {member} ({table.describe(member)}): {refused[member]}")
        harvest.refuse(refused)
        return harvest, template, np.concatenate(own)

    def harvest(self, table: MemberTable, progress: Progress | None = None) -> tuple[Harvest, Template]:
        """Run the members. Processes exchange nothing until the end, when each gets what all have recorded."""
        if self.team.share.ranks == 1:
            return self._run_own_share(table, progress)[:2]
        failure = None
        try:
            harvest, template, own = self._run_own_share(table, progress)
        except HHStreamError as error:  # the others must not be left waiting
            failure = error
        if failures := [each for each in self.team.gather_all(failure) if each]:
            raise failures[0]
        for rank, (part, members) in enumerate(self.team.gather_all((harvest.part(own), own))):
            if rank != self.team.share.rank:
                harvest.add(part, members)
        return harvest, template

    def run_quietly(self, table: MemberTable, progress: Progress | None = None) -> BatchResult:
        """Run the members. What there is to warn of stands only in the result."""
        harvest, template = self.harvest(table, progress)
        config_of = partial(_config_of, self.variation, template.description.config, table)
        return BatchResult(harvest, template.description, config_of)

    def run(self, table: MemberTable, progress: Progress | None = None) -> BatchResult:
        """Run the members, and give each warning once."""
        results = self.run_quietly(table, progress)
        if self.team.leads:
            for message in summary_of_warnings(results, table):
                warn(message)
        return results

    def close(self) -> None:
        for stack in self._stacks.values():
            stack.close()
        self._stacks.clear()


def summary_of_warnings(results: BatchResult, table: MemberTable) -> list[str]:
    """Return each warning of a run once, with the number of members that it holds for."""
    count, messages = len(table), []
    for message, members in results.warnings.items():
        which = f"all {count:,} members" if len(members) == count else f"{len(members):,} of {count:,} members"
        first = "" if len(members) == count else f" (first in member {members[0]})"
        messages.append(f"in {which}{first}, {message}")
    for member, error in list(results.errors.items())[:1]:
        messages.append(
            f"{len(results.errors):,} of {count:,} members failed; see the result's `failed` and `errors`. "
            f"In member {member} ({table.describe(member)}), {error}"
        )
    return messages


def _report_part(report: Callable[[float], None], first: int, count: int, share: float) -> None:
    report(first + share * count)


def _config_of(variation: Variation, template: dict[str, object], table: MemberTable, member: int) -> dict[str, object]:
    return variation.resolved(template, table.written(member))
