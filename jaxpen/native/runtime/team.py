"""Share one problem's work among the cores that its batch leaves idle. This is compiled; see
`subset`.

A team lasts for one kernel. Its work comes in rounds of independent items, which any thread may
take, so the results do not depend on how many threads there are.
"""

from ...jit.subset import Int64s, Record, address_of, call, fetch_add, stack_words
from .threads import MODE_WORDS, MOST_THREADS, copy_mode, join_thread, nap, set_mode, start_thread

# A thread that finds nothing to do so many times, for about 0.1 ms, begins to sleep.
_SPINS = 20_000
TEAM_WORDS = 8 + MODE_WORDS + MOST_THREADS
_OFFERED, _TAKEN, _DONE, _ENDED = range(4)


class Team(Record):
    """The first four are counters. The mode and the helpers' handles follow the record."""

    offered: int
    taken: int
    done: int
    ended: int
    function: int
    argument: int
    helpers: int
    mode: Int64s


def _do_one(team: Team) -> bool:
    """Whether there was an item to do. `offered` is a semaphore."""
    counters = Int64s(team)
    if fetch_add(counters + _OFFERED, -1) <= 0:
        fetch_add(counters + _OFFERED, 1)
        return False
    item = fetch_add(counters + _TAKEN, 1)
    call(team.function, team.argument, item)
    fetch_add(counters + _DONE, 1)
    return True


def _work_until(team: Team, counter: int, count: int) -> None:
    idle = 0
    while fetch_add(Int64s(team) + counter, 0) < count:
        idle = 0 if fetch_add(Int64s(team) + _OFFERED, 0) > 0 and _do_one(team) else idle + 1
        if idle > _SPINS:
            nap()


def _assist(team: Team) -> int:
    set_mode(team.mode)
    _work_until(team, _ENDED, 1)
    return 0


def begin_team(team: Team, cores: int) -> None:
    """`team` has room for `TEAM_WORDS`."""
    team.offered, team.ended, team.helpers, team.mode = 0, 0, 0, Int64s(team) + 8
    if cores > 1:
        copy_mode(team.mode)
    for _ in range(min(cores, MOST_THREADS) - 1):
        handle = team.mode + (MODE_WORDS + team.helpers)
        team.helpers = team.helpers + int(
            start_thread(handle, address_of(_assist), address_of(team))
        )


def share(team: Team, function: int, argument: int, count: int) -> None:
    """Call `function(argument, item)` for so many items, of which the longest should be first."""
    if not team.helpers or count < 2:
        for item in range(count):
            call(function, argument, item)
        return
    team.function, team.argument, team.taken, team.done = function, argument, 0, 0
    fetch_add(Int64s(team) + _OFFERED, count)
    _work_until(team, _DONE, count)


def end_team(team: Team) -> None:
    fetch_add(Int64s(team) + _ENDED, 1)
    for i in range(team.helpers):
        join_thread(team.mode[MODE_WORDS + i])


def _part_of_loop(loop: Int64s, item: int) -> None:
    call(loop[0], loop[1], item * loop[3], min((item + 1) * loop[3], loop[2]))


def share_loop(body: int, slots: int, size: int, cores: int) -> None:
    """Call `body(slots, first, end)` on parts of `size` bytes."""
    team, loop, parts = Team(stack_words(TEAM_WORDS)), stack_words(4), 8 * cores if cores > 1 else 1
    loop[0], loop[1], loop[2], loop[3] = body, slots, size, (size // parts | 63) + 1
    begin_team(team, cores)
    share(team, address_of(_part_of_loop), address_of(loop), (size - 1) // loop[3] + 1)
    end_team(team)
