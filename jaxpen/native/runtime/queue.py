"""The FFI handler, which keeps the lanes of each thread full. This is compiled; see `subset`.

The call's first operand is the program: a `Header`, lists of transfers, the code, and after
`END` the tables of its kernels.
A transfer is a `Transfer`, then an element and a slot's byte offset for each value moved.
"""

import enum

from ...jit.subset import (
    PACK_BYTES,
    Float32s,
    Float64s,
    Int8s,
    Int32s,
    Int64s,
    Record,
    address_of,
    call,
    fetch_add,
    stack_words,
)
from .team import share_loop
from .threads import (
    MODE_WORDS,
    MOST_THREADS,
    copy_mode,
    join_thread,
    nap,
    own_thread,
    prefer_huge_pages,
    set_mode,
    start_thread,
)

Header = enum.IntEnum(
    "Header",
    """
    KEY KEY_HIGH INTERPRETER SCALARS KERNELS WIDTH WORD SLOTS PROBLEMS LEAST_SHARE
    IDLE OCCUPIED RUNNING ROW
    CONSTANTS SHARED_INPUTS INPUTS OUTPUTS RECORDS PREPARE REFILL STEP FINISH END
    """,
    start=0,
)
"""Numbers; the byte offsets of three masks and of the row to record; places in the program."""
Transfer = enum.IntEnum("Transfer", "FILL FILL_HIGH BUFFER ITEM STRIDE ROW COUNT PAIRS", start=0)
"""`STRIDE` and `ROW` count a problem's and a row's elements. A negative `BUFFER` ends a list."""
Item = enum.IntEnum("Item", "SAME INT32 FLOAT32 FLAG", start=0)
"""What a buffer holds: words as the slots do, or something narrower."""
Call = enum.IntEnum("Call", "KERNEL COST COUNT ARGUMENTS", start=0)
"""Of a kernel. Each of `COUNT` arguments is a `Base`, and a number to add to it."""
Base = enum.IntEnum("Base", "ZERO SLOTS TABLES CORES", start=0)
"""`CORES` is how many one problem may use."""

PROCESS = 0
"""The address of the one `Process`, which is set when this module is compiled."""

# Places in the structures of XLA's `c_api.h`, in eight-byte words.
_EXTENSION, _API, _ARGUMENTS, _RESULTS, _DATA, _ERROR_CREATE = 1, 2, 9, 14, 3, 6
_METADATA, _CANCELLED, _RESOURCE_EXHAUSTED, _FAILED_PRECONDITION = 1, 1, 8, 9
# A thread runs so many words of code, about a tenth of a second, between looks for a signal.
_BUDGET = 2**28
_HUGE_PAGE = 2**21
_MOST_SKIPPED = 10_000


class Process(Record):
    """What all calls share."""

    calls: Int64s
    """How many are running."""
    cores: int
    interpreters: Int64s
    keys: Int64s
    """Of the programs that have straight-line code; zero in a free place."""
    tables: Int64s
    """For each key, the address of its segments' addresses."""
    places: int
    malloc: int
    free: int
    in_python: int
    """A bit for each scalar function that is written in Python."""
    scalars: int
    """A bit for each scalar function that is linked."""
    kernels: Int64s
    """The address of each, for words of four bytes and then of eight."""
    linked: Int64s
    """For each of those sizes, a bit for each kernel that has an address."""
    version: int
    """The minor version of XLA's interface that the handler was written for."""
    main_thread: int
    PyGILState_Ensure: int
    PyGILState_Release: int
    PyErr_CheckSignals: int
    PyErr_Fetch: int
    PyErr_Restore: int
    Py_AddPendingCall: int
    exception: Int64s
    """What a signal's handler raised, until Python runs again."""
    skipped: int
    """How many calls of the main thread have ended early for it."""
    no_memory: int
    interrupted: int
    not_linked: int
    """Three messages."""


class _Job(Record):
    taken: int
    finished: int
    working: int
    stopped: int
    program: Int32s
    inputs: Int64s
    outputs: Int64s
    compiled: int
    portion: int
    mode: Int64s
    cores: int
    """For each thread's problems."""


class _Thread(Record):
    """The interpreter knows the first three fields, and `codegen/x86` the fourth."""

    budget: int
    should_stop: int
    call_kernel: int
    call_loop: int
    job: int


def _raise_again(exception: Int64s) -> int:
    process = Process(PROCESS)
    call(process.PyErr_Restore, exception[0], exception[1], exception[2])
    process.skipped = 0
    return -1


def _look_for_signals(job: _Job) -> None:
    """XLA may run a call on Python's main thread, which alone can handle Ctrl-C."""
    process = Process(PROCESS)
    if job.stopped or own_thread() != process.main_thread:
        return
    state, exception = call(process.PyGILState_Ensure), process.exception
    if call(process.PyErr_CheckSignals) << 32:
        call(process.PyErr_Fetch, exception, exception + 1, exception + 2)
        call(process.Py_AddPendingCall, address_of(_raise_again), exception)
        job.stopped = 1
    call(process.PyGILState_Release, state)


def _should_stop(thread: _Thread) -> int:
    thread.budget = _BUDGET
    _look_for_signals(_Job(thread.job))
    return _Job(thread.job).stopped


def _call_kernel(thread: _Thread, words: Int32s, slots: Int8s) -> None:
    program, bases, a = _Job(thread.job).program, stack_words(4), stack_words(12)
    bases[Base.ZERO], bases[Base.SLOTS] = 0, address_of(slots)
    bases[Base.CORES] = _Job(thread.job).cores
    bases[Base.TABLES] = address_of(program + program[Header.END])
    for i in range(words[Call.COUNT]):
        a[i] = bases[words[Call.ARGUMENTS + 2 * i]] + words[Call.ARGUMENTS + 2 * i + 1]
    thread.budget -= words[Call.COST]
    kernel = Process(PROCESS).kernels[2 * words[Call.KERNEL] + program[Header.WORD] // 8]
    call(kernel, a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11])


def _call_loop(slots: int, thread: _Thread, size: int, body: int) -> None:
    share_loop(body, slots, size, _Job(thread.job).cores)


def _data(buffers: Int64s, number: int) -> Int8s:
    return Int8s(Int64s(buffers[number])[_DATA])


def _set(place: Int8s, word: int, value: int) -> None:
    if word == 8:
        Int64s(place)[0] = value
    else:
        Int32s(place)[0] = value


def _get(place: Int8s, word: int) -> int:
    return Int64s(place)[0] if word == 8 else Int32s(place)[0]


def _following(transfer: Int32s) -> Int32s:
    return transfer + (Transfer.PAIRS + 2 * transfer[Transfer.COUNT])


def _load(job: _Job, kind: int, problem: int, lane: Int8s) -> None:
    transfer, word = job.program + job.program[kind], job.program[Header.WORD]
    while transfer[Transfer.BUFFER] >= 0:
        data, item = _data(job.inputs, transfer[Transfer.BUFFER]), transfer[Transfer.ITEM]
        pairs, first = transfer + Transfer.PAIRS, problem * transfer[Transfer.STRIDE]
        for i in range(transfer[Transfer.COUNT]):
            at, place = first + pairs[2 * i], lane + pairs[2 * i + 1]
            if item == Item.SAME:
                _set(place, word, _get(data + at * word, word))
            elif item == Item.FLOAT32:
                Float64s(place)[0] = Float32s(data)[at]
            else:
                _set(place, word, Int32s(data)[at] if item == Item.INT32 else -int(data[at] != 0))
        transfer = _following(transfer)


def _write(data: Int8s, at: int, item: int, word: int, place: Int8s) -> None:
    if item == Item.SAME:
        _set(data + at * word, word, _get(place, word))
    elif item == Item.FLOAT32:
        Float32s(data)[at] = Float64s(place)[0]
    elif item == Item.INT32:
        Int32s(data)[at] = Int64s(place)[0]
    else:
        data[at] = int(_get(place, word) < 0)


def _store(job: _Job, kind: int, problem: int, row: int, lane: Int8s) -> None:
    transfer, word = job.program + job.program[kind], job.program[Header.WORD]
    while transfer[Transfer.BUFFER] >= 0:
        data, item = _data(job.outputs, transfer[Transfer.BUFFER]), transfer[Transfer.ITEM]
        pairs, skipped = transfer + Transfer.PAIRS, row * transfer[Transfer.ROW]
        first = problem * transfer[Transfer.STRIDE] + skipped
        inside = skipped >= 0 and skipped < transfer[Transfer.STRIDE]
        for i in range(transfer[Transfer.COUNT] if inside else 0):
            if item == Item.SAME and word == 8:  # The common case, without the call.
                Int64s(data)[first + pairs[2 * i]] = Int64s(lane + pairs[2 * i + 1])[0]
            else:
                _write(data, first + pairs[2 * i], item, word, lane + pairs[2 * i + 1])
        transfer = _following(transfer)


def _blank(job: _Job, kind: int, problem: int) -> None:
    transfer, word = job.program + job.program[kind], job.program[Header.WORD]
    while transfer[Transfer.BUFFER] >= 0:
        data, size = _data(job.outputs, transfer[Transfer.BUFFER]), transfer[Transfer.STRIDE]
        for at in range(problem * size, (problem + 1) * size):
            _write(data, at, transfer[Transfer.ITEM], word, Int8s(transfer + Transfer.FILL))
        transfer = _following(transfer)


def _prepare(job: _Job, slots: Int8s) -> None:
    """Give every lane the constants and the shared inputs."""
    program = job.program
    constants, word = program + program[Header.CONSTANTS], program[Header.WORD]
    for lane in range(program[Header.WIDTH]):
        own = slots + lane * word
        for i in range(constants[0]):
            _set(own + constants[3 * i + 1], word, _get(Int8s(constants + (3 * i + 2)), word))
        _load(job, Header.SHARED_INPUTS, 0, own)


def _run(thread: _Thread, entry: int, slots: Int8s) -> None:
    job = _Job(thread.job)
    interpreter = Process(PROCESS).interpreters[job.program[Header.INTERPRETER]]
    thread.budget -= job.program[entry + 1] - job.program[entry]
    if not job.stopped and (thread.budget > 0 or not _should_stop(thread)):
        call(interpreter, job.program + job.program[entry], slots, job.compiled, thread)


def _refill(job: _Job, slots: Int8s, problems: Int64s, share: Int64s) -> int:
    """Give each empty lane a problem from the thread's `share`; the lanes then occupied."""
    program, occupied = job.program, 0
    word, total = program[Header.WORD], program[Header.PROBLEMS]
    for lane in range(program[Header.WIDTH]):
        own = slots + lane * word
        if problems[lane] < 0 and share[0] == share[1] and share[1] < total:
            share[0] = min(fetch_add(Int64s(job), job.portion), total)
            share[1] = min(share[0] + job.portion, total)
        idle = problems[lane] < 0 and share[0] < share[1]
        if idle:
            problems[lane] = share[0]
            share[0] += 1
            _load(job, Header.INPUTS, problems[lane], own)
            _blank(job, Header.RECORDS, problems[lane])
        _set(own + program[Header.IDLE], word, -int(idle))
        _set(own + program[Header.OCCUPIED], word, -int(problems[lane] >= 0))
        occupied += int(problems[lane] >= 0)
    return occupied


def _step_until_one_ends(thread: _Thread, slots: Int8s, problems: Int64s) -> None:
    job = _Job(thread.job)
    program = job.program
    width, word = program[Header.WIDTH], program[Header.WORD]
    recording = program[program[Header.RECORDS] + Transfer.BUFFER] >= 0
    while not job.stopped:
        for lane in range(width):
            if (
                problems[lane] >= 0
                and _get(slots + (program[Header.RUNNING] + lane * word), word) >= 0
            ):
                return
        _run(thread, Header.STEP, slots)
        for lane in range(width if recording else 0):
            own = slots + lane * word
            if problems[lane] >= 0:
                _store(
                    job, Header.RECORDS, problems[lane], _get(own + program[Header.ROW], word), own
                )


def _work(job: _Job) -> int:
    """One thread's part. With no memory it leaves the problems to the others."""
    program, process = job.program, Process(PROCESS)
    width, word = program[Header.WIDTH], program[Header.WORD]
    alignment = max(width * word, PACK_BYTES)
    size = program[Header.SLOTS] * width * word + 2 * alignment
    memory = call(process.malloc, size)
    if not memory:
        return 0
    if size > 2 * _HUGE_PAGE:
        first = (memory + _HUGE_PAGE - 1) & -_HUGE_PAGE
        prefer_huge_pages(first, (memory + size - first) & -_HUGE_PAGE)
    slots = Int8s((memory + alignment - 1) & -alignment)
    problems, share, finished = stack_words(width), stack_words(2), 0
    for lane in range(width):
        problems[lane] = -1
    share[0], share[1] = 0, 0
    _prepare(job, slots)
    thread = _Thread(stack_words(5))
    thread.budget, thread.should_stop = _BUDGET, address_of(_should_stop)
    thread.call_kernel, thread.job = address_of(_call_kernel), address_of(job)
    thread.call_loop = address_of(_call_loop)
    _run(thread, Header.PREPARE, slots)
    while not job.stopped and _refill(job, slots, problems, share):
        _run(thread, Header.REFILL, slots)
        _step_until_one_ends(thread, slots, problems)
        _run(thread, Header.FINISH, slots)
        for lane in range(width):
            own = slots + lane * word
            if problems[lane] >= 0 and _get(own + program[Header.RUNNING], word) >= 0:
                _store(job, Header.OUTPUTS, problems[lane], 0, own)
                problems[lane] = -1
                finished += 1
    call(process.free, memory)
    return fetch_add(Int64s(job) + 1, finished)


def _help(job: _Job) -> int:
    set_mode(job.mode)
    _work(job)
    return fetch_add(Int64s(job) + 2, -1)


def _wait_for_helpers(job: _Job) -> None:
    """Unlike joining them, this hears a signal."""
    naps = 0
    while fetch_add(Int64s(job) + 2, 0) > 0:
        nap()
        naps += 1
        if naps % 1000 == 0:
            _look_for_signals(job)


def _share_out(job: _Job, others: int) -> None:
    """Work on as many threads as pay, leaving cores to the `others` calls that are running."""
    process, problems = Process(PROCESS), job.program[Header.PROBLEMS]
    count = min(process.cores // (others + 1), problems // job.program[Header.LEAST_SHARE])
    count = min(max(count, 1), MOST_THREADS)
    job.cores = max(process.cores // (others + 1) // count, 1)
    # Neighbouring results share cache lines, so a thread takes several problems at a time.
    job.portion = min(max(problems // (64 * count), 1), 64)
    threads, started, job.mode = stack_words(MOST_THREADS), 0, stack_words(MODE_WORDS)
    copy_mode(job.mode)
    # Python that ran on its main thread would swallow Ctrl-C, so this thread then only waits.
    waits = job.program[Header.SCALARS] & process.in_python != 0
    for _ in range(count - 1 + int(waits)):
        started += int(start_thread(threads + started, address_of(_help), address_of(job)))
    fetch_add(Int64s(job) + 2, started)
    if not waits or not started:
        _work(job)
    _wait_for_helpers(job)
    for i in range(started):
        join_thread(threads[i])


def _error(frame: Int64s, message: int, code: int) -> int:
    error = stack_words(4)
    error[0], error[1], error[2], error[3] = 28, 0, message, code
    return call(Int64s(frame[_API])[_ERROR_CREATE], error)


def _give_up(frame: Int64s, job: _Job) -> int:
    """Python raises the signal's exception as soon as XLA returns, so nobody reads the results.

    An error would take that exception's place. It only ends a loop that waits for a result.
    """
    process = Process(PROCESS)
    process.skipped = process.skipped + 1
    if process.skipped > _MOST_SKIPPED:
        return _error(frame, process.interrupted, _CANCELLED)
    for problem in range(job.program[Header.PROBLEMS]):
        _blank(job, Header.OUTPUTS, problem)
    return 0


def handle(frame: Int64s) -> int:
    process = Process(PROCESS)
    if frame[_EXTENSION] and Int32s(frame[_EXTENSION])[2] == _METADATA:
        metadata = Int32s(Int64s(frame[_EXTENSION])[3])
        # The version of the interface, and no traits. XLA refuses one that it no longer has.
        metadata[6], metadata[7], metadata[8] = 0, process.version, 0
        return 0
    job = _Job(stack_words(11))
    job.inputs, job.outputs = Int64s(frame[_ARGUMENTS]), Int64s(frame[_RESULTS])
    job.program, job.taken, job.finished, job.compiled = Int32s(_data(job.inputs, 0)), 0, 0, 0
    job.working = 0
    job.stopped = int(process.skipped > 0 and own_thread() == process.main_thread)
    # An executable from another process may need machine code that this one has not made.
    missing = job.program[Header.SCALARS] & (process.scalars ^ -1)
    missing |= job.program[Header.KERNELS] & (process.linked[job.program[Header.WORD] // 8] ^ -1)
    if missing or not process.interpreters[job.program[Header.INTERPRETER]]:
        return _error(frame, process.not_linked, _FAILED_PRECONDITION)
    # While any call is counted, no straight-line code is unloaded.
    others, key = fetch_add(process.calls, 1), Int64s(job.program)[0]
    for i in range(process.places if key else 0):
        if process.keys[i] == key:
            job.compiled = process.tables[i]
    _share_out(job, others)
    fetch_add(process.calls, -1)
    if job.stopped:
        return _give_up(frame, job)
    if job.finished < job.program[Header.PROBLEMS]:
        return _error(frame, process.no_memory, _RESOURCE_EXHAUSTED)
    return 0
