"""Attaches gdb to a machine that waits on the socket in KHEAP_GDB_SOCKET, and runs it up to its kernel."""

import contextlib
import os
import struct

import gdb

POSITION_INDEPENDENT = 3
# The `bootloader` crate moves such a kernel to the first free entry of the top page table, in either half.
OFFSETS = [entry << 39 for entry in range(1, 5)] + [
    0xFFFF << 48 | entry << 39 for entry in range(256, 260)
]


def run_to(places):
    points = [gdb.Breakpoint(place, gdb.BP_HARDWARE_BREAKPOINT, internal=True) for place in places]
    gdb.execute("with suppress-cli-notifications on -- continue", to_string=True)
    for point in points:
        point.delete()


def is_function(name):
    with contextlib.suppress(gdb.error):
        return bool(gdb.decode_line(name)[1])


def start():
    kernel = gdb.current_progspace().filename
    with open(kernel, "rb") as file:
        kind, entry = struct.unpack("<16xH6xQ", file.read(32))
    gdb.execute(f"target remote {os.environ['KHEAP_GDB_SOCKET']}", to_string=True)
    if kind == POSITION_INDEPENDENT:
        run_to([f"*{offset + entry:#x}" for offset in OFFSETS])
        offset = gdb.newest_frame().pc() - entry
        quoted = kernel.replace("\\", "\\\\").replace('"', '\\"')
        gdb.execute("with confirm off -- symbol-file", to_string=True)
        gdb.execute(f'with confirm off -- symbol-file -o {offset:#x} "{quoted}"', to_string=True)
    else:
        crate = os.path.basename(kernel).replace("-", "_")
        run_to(filter(is_function, [f"{crate}::main", "main"]))
    gdb.write("The kernel is stopped at its start. `continue` runs it, Ctrl-C stops it, and `help kheap` lists\n")
    gdb.write("the heap's commands.\n")


start()
