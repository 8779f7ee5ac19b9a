"""What goes round a body of instructions, to make it a function `(slots, thread)`.

A body finds its slots from `rdi`, the pool from `rsi`, and a loop's own memory from `rdx`.
"""

import struct

from .selection import LINE

# In `queue._Thread`, the byte offset of `call_loop`.
_CALL_LOOP = 24
_RETURN = bytes.fromhex("C5F877 C3")  # vzeroupper; ret


def _with(opcode: str, number: int) -> bytes:
    return bytes.fromhex(opcode) + struct.pack("<i", number)


def _find_pool(code: bytearray) -> None:
    code += _with("488D35", LINE - len(code) - 7)  # lea rsi, [rip + offset]


def straight(code: bytearray, body: bytes) -> None:
    _find_pool(code)
    code += body + _RETURN


def loop_entry(code: bytearray, size: int, shared: bool) -> None:
    """Go through `size` bytes with the `loop` that follows. The thread may share those out."""
    code += _with("BA", size)  # mov edx, size
    if shared:
        code += _with("488D0D", 3)  # lea rcx, [rip + 3]
        code += bytes([0xFF, 0x66, _CALL_LOOP])  # jmp [rsi + offset]
    else:
        code += bytes.fromhex("31F6")  # xor esi, esi


def loop(code: bytearray, body: bytes, step: int, room: int, scalars: dict[int, bytes]) -> None:
    """A function `(slots, first, end)`, with `room` bytes of its own.

    `scalars` has, for a byte offset among the slots, the code that broadcasts it from `rax`.
    """
    code += bytes.fromhex("488D0C17 4C8D0437")  # lea rcx, [rdi + rdx]; lea r8, [rdi + rsi]
    code += _with("55 4889E5 4881EC", room)  # push rbp; mov rbp, rsp; sub rsp, room
    # The last aligns the stack as it is on entry to a function, which a body's calls expect.
    code += bytes.fromhex("4883E4C0 4889E2 50")  # and rsp, -64; mov rdx, rsp; push rax
    _find_pool(code)
    for offset, broadcast in scalars.items():
        code += _with("488D87", offset) + broadcast  # lea rax, [rdi + offset]
    code += bytes.fromhex("4C89C7")  # mov rdi, r8
    top = len(code)
    code += body + bytes([0x48, 0x83, 0xC7, step])  # add rdi, step
    code += _with("4839CF 0F82", top - len(code) - 9)  # cmp rdi, rcx; jb top
    code += bytes.fromhex("C9") + _RETURN  # leave
