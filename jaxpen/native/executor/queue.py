"""The FFI handler, which keeps the lanes of each thread full. This is compiled; see `subset`.

The call's first operand is the program: a `Header`, lists of transfers, and the code.
A transfer is a `Transfer`, then an element and a slot's byte offset for each value moved.
"""

import enum

from ..llvm.subset import (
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

Header = enum.IntEnum(
    "Header",
    """
    KEY KEY_HIGH INTERPRETER WIDTH WORD SLOTS PROBLEMS LEAST_SHARE
    IDLE OCCUPIED RUNNING ROW
    CONSTANTS SHARED_INPUTS INPUTS OUTPUTS RECORDS REFILL STEP FINISH
    """,
    start=0,
)
"""Numbers; the byte offsets of three masks and of the row to record; places in the program."""
Transfer = enum.IntEnum("Transfer", "FILL FILL_HIGH BUFFER ITEM STRIDE ROW COUNT PAIRS", start=0)
"""`STRIDE` and `ROW` count a problem's and a row's elements. A negative `BUFFER` ends a list."""
Item = enum.IntEnum("Item", "SAME INT32 FLOAT32 FLAG", start=0)
"""What a buffer holds: words as the slots do, or something narrower."""

MOST_THREADS = 256
PROCESS = 0
"""The address of the one `Process`, which is set when this module is compiled."""

# Places in the structures of XLA's `c_api.h`, in eight-byte words.
_EXTENSION, _API, _ARGUMENTS, _RESULTS, _DATA, _ERROR_CREATE = 1, 2, 9, 14, 3, 6
_METADATA, _RESOURCE_EXHAUSTED = 1, 8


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
    pthread_create: int
    pthread_join: int
    no_memory: int
    """A message."""


class _Job(Record):
    taken: int
    finished: int
    program: Int32s
    inputs: Int64s
    outputs: Int64s
    compiled: int
    portion: int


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


def _blank_records(job: _Job, problem: int) -> None:
    transfer, word = job.program + job.program[Header.RECORDS], job.program[Header.WORD]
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


def _run(job: _Job, entry: int, slots: Int8s) -> None:
    interpreter = Process(PROCESS).interpreters[job.program[Header.INTERPRETER]]
    call(interpreter, job.program + job.program[entry], slots, job.compiled)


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
            _blank_records(job, problems[lane])
        _set(own + program[Header.IDLE], word, -int(idle))
        _set(own + program[Header.OCCUPIED], word, -int(problems[lane] >= 0))
        occupied += int(problems[lane] >= 0)
    return occupied


def _step_until_one_ends(job: _Job, slots: Int8s, problems: Int64s) -> None:
    program = job.program
    width, word = program[Header.WIDTH], program[Header.WORD]
    recording = program[program[Header.RECORDS] + Transfer.BUFFER] >= 0
    while True:
        for lane in range(width):
            if (
                problems[lane] >= 0
                and _get(slots + (program[Header.RUNNING] + lane * word), word) >= 0
            ):
                return
        _run(job, Header.STEP, slots)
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
    memory = call(process.malloc, (program[Header.SLOTS] + 1) * width * word)
    if not memory:
        return 0
    slots = Int8s((memory + width * word - 1) & -(width * word))
    problems, share, finished = stack_words(width), stack_words(2), 0
    for lane in range(width):
        problems[lane] = -1
    share[0], share[1] = 0, 0
    _prepare(job, slots)
    while _refill(job, slots, problems, share):
        _run(job, Header.REFILL, slots)
        _step_until_one_ends(job, slots, problems)
        _run(job, Header.FINISH, slots)
        for lane in range(width):
            own = slots + lane * word
            if problems[lane] >= 0 and _get(own + program[Header.RUNNING], word) >= 0:
                _store(job, Header.OUTPUTS, problems[lane], 0, own)
                problems[lane] = -1
                finished += 1
    call(process.free, memory)
    return fetch_add(Int64s(job) + 1, finished)


def _share_out(job: _Job, others: int) -> None:
    """Work on as many threads as pay, leaving cores to the `others` calls that are running."""
    process, problems = Process(PROCESS), job.program[Header.PROBLEMS]
    count = min(process.cores // (others + 1), problems // job.program[Header.LEAST_SHARE])
    count = min(max(count, 1), MOST_THREADS)
    # Neighbouring results share cache lines, so a thread takes several problems at a time.
    job.portion = min(max(problems // (64 * count), 1), 64)
    threads, started = stack_words(MOST_THREADS), 0
    for _ in range(count - 1):
        failed = call(process.pthread_create, threads + started, 0, address_of(_work), job)
        started += int(failed << 32 == 0)
    _work(job)
    for i in range(started):
        call(process.pthread_join, threads[i], 0)


def handle(frame: Int64s) -> int:
    process = Process(PROCESS)
    if frame[_EXTENSION] and Int32s(frame[_EXTENSION])[2] == _METADATA:
        metadata = Int32s(Int64s(frame[_EXTENSION])[3])
        # The version of the interface, 0.3, and no traits.
        metadata[6], metadata[7], metadata[8] = 0, 3, 0
        return 0
    # While any call is counted, no straight-line code is unloaded.
    others, job = fetch_add(process.calls, 1), _Job(stack_words(8))
    job.inputs, job.outputs = Int64s(frame[_ARGUMENTS]), Int64s(frame[_RESULTS])
    job.program, job.taken, job.finished, job.compiled = Int32s(_data(job.inputs, 0)), 0, 0, 0
    key = Int64s(job.program)[0]
    for i in range(process.places if key else 0):
        if process.keys[i] == key:
            job.compiled = process.tables[i]
    _share_out(job, others)
    fetch_add(process.calls, -1)
    if job.finished == job.program[Header.PROBLEMS]:
        return 0
    error = stack_words(4)
    error[0], error[1], error[2], error[3] = 28, 0, process.no_memory, _RESOURCE_EXHAUSTED
    return call(Int64s(frame[_API])[_ERROR_CREATE], error)
