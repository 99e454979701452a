"""kheap's commands for gdb. Load them with `source kheap.py`, and see `help kheap`.

The kernel needs `kheap::debugger!(HEAP)`. Each command makes one stopped CPU call the function that the
macro exports, and prints the text that it returns. So this file knows nothing of the heap's layout, and
needs only the kernel's symbols, not its debug information.

The work here is to make that call harmless: the other CPUs stay stopped, interrupts are off, the call has
a stack of its own, and every register is put back.
"""

import contextlib
import os
import re
import signal
import threading

import gdb

# The macro's array `kheap_debug_space` is laid out as | command | text | stack |.
SPACE = 32 << 10
COMMAND = 16
TEXT = 12 << 10

# How long a sleeping CPU is given to wake.
WAKING_SECONDS = 2

# Of the functions that are inlined at an address, those of Rust's library and of kheap say least.
KHEAP = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
ALLOCATOR_SOURCE = re.compile(rf"library/(core|alloc)/src/|^{re.escape(KHEAP)}/src/")


def run(command):
    return gdb.execute(command, to_string=True)


def number(expression):
    """The value of a C expression, as an unsigned number of the machine's width."""
    return int(gdb.parse_and_eval(expression)) % (1 << word_bits())


def word_bits():
    return 8 * gdb.newest_frame().read_register("pc").type.sizeof


def architecture():
    return gdb.selected_inferior().architecture().name()


def symbol(name):
    try:
        return number(f"&{name}")
    except gdb.error:
        raise gdb.GdbError(
            f"The kernel has no symbol {name}. Add `kheap::debugger!(HEAP);` to it, and do not strip it."
        ) from None


def set_register(name, value):
    run(f"set var ${name} = {value:#x}")


@contextlib.contextmanager
def setting(name, value):
    """Changes one of gdb's settings for a while."""
    old = gdb.parameter(name)
    run(f"set {name} {value}")
    try:
        yield
    finally:
        run(f"set {name} {'on' if old is True else 'off' if old is False else old}")


@contextlib.contextmanager
def bits(register, mask, value):
    """Gives the bits `mask` of a register another value for a while."""
    old = number(f"${register}")
    set_register(register, old & ~mask | value)
    try:
        yield
    finally:
        set_register(register, number(f"${register}") & ~mask | old & mask)


@contextlib.contextmanager
def registers_kept():
    """Puts the general registers back, however the work in between ends."""
    frame = gdb.newest_frame()
    names = [register.name for register in frame.architecture().registers("general")]
    # QEMU counts x86's vector registers among them.
    names = [name for name in names if frame.read_register(name).type.sizeof <= 8]
    old = {name: number(f"${name}") for name in names}
    try:
        yield
    finally:
        gdb.newest_frame().select()
        for name, value in old.items():
            if number(f"${name}") != value:
                set_register(name, value)


@contextlib.contextmanager
def selection_kept():
    thread, level = gdb.selected_thread(), gdb.selected_frame().level()
    try:
        yield
    finally:
        thread.switch()
        with contextlib.suppress(gdb.error):
            run(f"select-frame level {level}")


@contextlib.contextmanager
def on_this_cpu():
    """For work that lets the CPU run. If that is interrupted, gdb selects whichever CPU QEMU names."""
    thread = gdb.selected_thread()
    try:
        yield
    finally:
        thread.switch()


@contextlib.contextmanager
def only_a_panic_stops():
    """Turns the user's breakpoints off. A panic stops the call before the kernel's handler sees it."""
    enabled = [point for point in gdb.breakpoints() if point.enabled]
    for point in enabled:
        point.enabled = False
    at_panic = []
    for name in ["__rustc::rust_begin_unwind", "rust_begin_unwind"]:
        with contextlib.suppress(gdb.error):
            places = gdb.decode_line(f"'{name}'")[1]
            at_panic += [gdb.Breakpoint(f"*{place.pc:#x}", internal=True) for place in places]
    try:
        yield
    finally:
        for point in at_panic:
            point.delete()
        for point in enabled:
            point.enabled = True


def interrupts_off():
    name = architecture()
    if name.startswith("i386"):
        return bits("eflags", 0x200, 0)
    if name.startswith("riscv"):
        # SIE and MIE, for a kernel in either mode.
        return bits("mstatus", 0b1010, 0)
    if name.startswith("aarch64"):
        return bits("cpsr", 0xC0, 0xC0)
    raise gdb.GdbError(f"kheap's commands do not know how to turn interrupts off on {name}.")


def is_in_kernel():
    """Whether the selected CPU runs the kernel's code, and not that of a user or the firmware."""
    if architecture() == "i386:x86-64":
        # A CPU that has yet to enter long mode would read the code wrongly. Only QEMU shows EFER.
        with contextlib.suppress(gdb.error):
            if number("$efer") & 0x400 == 0:
                return False
    return not run("info symbol $pc").startswith("No symbol")


def is_asleep():
    """Whether QEMU says that the selected CPU waits in `hlt` or `wfi`."""
    return "[halted" in (gdb.selected_thread().details or "")


def select_cpu():
    """Selects a CPU that can run the kernel's code, and if possible one that is awake."""
    sleepers = []
    for thread in [gdb.selected_thread(), *gdb.selected_inferior().threads()]:
        thread.switch()
        gdb.newest_frame().select()
        if is_in_kernel():
            if not is_asleep():
                return
            sleepers.append(thread)
    if not sleepers:
        raise gdb.GdbError(
            "No CPU is in the kernel's code. Stop at a breakpoint there, and try again. If the boot "
            "loader has moved the kernel, say by how much with `symbol-file -o OFFSET KERNEL`."
        )
    sleepers[0].switch()


@contextlib.contextmanager
def interrupt_on_its_way():
    """Lets an interrupt end the sleep of the selected CPU, and raises one if that does no harm."""
    if architecture().startswith("riscv"):
        # A software interrupt, which is withdrawn before the kernel can take it.
        with bits("mie", 0b10, 0b10), bits("mip", 0b10, 0b10):
            yield
    elif architecture().startswith("i386"):
        if number("$eflags") & 0x200 == 0:
            # With interrupts off, the CPU has stopped for good, and will never take this one. It is a
            # message to the local APIC, with the highest vector.
            apic = 0xFEE00000 | (gdb.selected_thread().num - 1) << 12
            run("maintenance packet Qqemu.PhyMemMode:1")
            run(f"maintenance packet M{apic:x},4:ff000000")
            run("maintenance packet Qqemu.PhyMemMode:0")
        with bits("eflags", 0x200, 0x200):
            yield
    else:
        yield


def wake(entry):
    """A CPU that sleeps in QEMU runs nothing until an interrupt is pending. So this lets it take one step,
    during which timers run and no interrupt is delivered."""
    give_up = threading.Timer(WAKING_SECONDS, os.kill, [os.getpid(), signal.SIGINT])
    with registers_kept(), interrupt_on_its_way():
        set_register("pc", entry)
        run("maintenance packet Qqemu.sstep=0x3")
        give_up.start()
        try:
            with on_this_cpu(), contextlib.suppress(KeyboardInterrupt):
                run("stepi")
        finally:
            give_up.cancel()
            run("maintenance packet Qqemu.sstep=0x7")
        if number("$pc") == entry:
            raise gdb.GdbError(
                "Every CPU sleeps, and no interrupt came to wake one. Stop the kernel before it sleeps, "
                "with a breakpoint on its idle loop or its panic handler."
            )


def pages_of_answer(command, address):
    """Yields the kernel's answer a piece at a time. The machine is as it was between two pieces."""
    skip, length = 0, TEXT
    while length == TEXT:
        with contextlib.ExitStack() as kept:
            kept.enter_context(setting("language", "c"))
            kept.enter_context(setting("suppress-cli-notifications", "on"))
            entry, space = symbol("kheap_debug"), symbol("kheap_debug_space")
            kept.enter_context(selection_kept())
            kept.enter_context(setting("scheduler-locking", "on"))
            kept.enter_context(only_a_panic_stops())
            select_cpu()
            kept.enter_context(registers_kept())
            set_register("sp", (space + SPACE) & ~15)
            if is_asleep():
                wake(entry)
            kept.enter_context(interrupts_off())

            memory = gdb.selected_inferior()
            memory.write_memory(space, command.encode().ljust(COMMAND, b"\0"))
            word = f"unsigned {'long long' if word_bits() == 64 else 'int'}"
            arguments = [space, address, skip, space + COMMAND, TEXT]
            function = f"({word} (*)({', '.join([word] * len(arguments))})) {entry:#x}"
            try:
                with on_this_cpu():
                    length = number(f"({function})({', '.join(map(hex, arguments))})")
            except gdb.error:
                raise gdb.GdbError(
                    "The call was interrupted, or the heap is too damaged to answer. The CPU is back "
                    "where it was."
                ) from None
            piece = bytes(memory.read_memory(space + COMMAND, length)) if length else b""
        skip += length
        yield piece


def short(function):
    """A Rust function's name without its hashes and its generic arguments, in which an arrow is no bracket."""
    function = re.sub(r"\[[0-9a-f]+\]|::h[0-9a-f]{16}$|->", "", function)
    count = 1
    while count:
        function, count = re.subn(r"(?<=[\w:}])<[^<>]*>", "", function)
    return function.rstrip(":")


def places_of(address):
    """Yields the function, file and line at an address, and then those that it is inlined in."""
    source = gdb.find_pc_line(address)
    block = gdb.block_for_pc(address) if source.symtab else None
    while block is not None:
        if block.function is not None:
            yield block.function.name, source.symtab, source.line
            # The symbol of an inlined function has the place of its call.
            source = block.function
        block = block.superblock


def with_place(line):
    """Adds its function and its line to a return address that stands alone."""
    if not re.fullmatch(r" +0x[0-9a-f]+", line):
        return line
    # A return address belongs to the instruction before it.
    call = int(line, 16) - 1
    places = [place for place in places_of(call) if place[1] is not None]
    if not places:
        function, found, _ = run(f"info symbol {call:#x}").partition(" in section ")
        return f"{line} in {short(function.rpartition(' + ')[0] or function)}" if found else line
    own = (place for place in places if not ALLOCATOR_SOURCE.search(place[1].fullname()))
    function, file, number = next(own, places[-1])
    return f"{line} in {short(function)} at {file.filename}:{number}"


def check_stopped():
    if gdb.selected_thread() is None:
        raise gdb.GdbError("kheap's commands need a running kernel. Attach with `target remote`.")
    if any(thread.is_running() for thread in gdb.selected_inferior().threads()):
        raise gdb.GdbError("kheap's commands need all CPUs stopped. Use `interrupt -a`.")


def ask(command, address=0):
    rest = b""
    for piece in pages_of_answer(command, address):
        *lines, rest = (rest + piece).split(b"\n")
        for line in lines:
            gdb.write(with_place(line.decode(errors="replace")) + "\n")


class Kheap(gdb.Command):
    """Ask a kernel about its kheap.

    The kernel needs `kheap::debugger!(HEAP)`. The commands work even while the heap's lock is held."""

    def __init__(self):
        super().__init__("kheap", gdb.COMMAND_DATA, gdb.COMPLETE_COMMAND, prefix=True)

    def invoke(self, argument, from_tty):
        if argument:
            raise gdb.GdbError(f"There is no command `kheap {argument}`. See `help kheap`.")
        gdb.execute("help kheap")


class Question(gdb.Command):
    def __init__(self, name, text):
        self.name, self.__doc__ = name, text
        super().__init__(f"kheap {name}", gdb.COMMAND_DATA, gdb.COMPLETE_NONE)

    def invoke(self, argument, from_tty):
        if argument:
            raise gdb.GdbError(f"`kheap {self.name}` takes no argument.")
        check_stopped()
        ask(self.name)


class Whois(gdb.Command):
    """Say what the heap has at an address.

    Usage: kheap whois ADDRESS
    ADDRESS is any expression whose value is a number or a pointer, such as $rdi."""

    def __init__(self):
        super().__init__("kheap whois", gdb.COMMAND_DATA, gdb.COMPLETE_EXPRESSION)

    def invoke(self, argument, from_tty):
        if not argument:
            raise gdb.GdbError("Usage: kheap whois ADDRESS")
        check_stopped()
        try:
            # As Rust, gdb 13 would take a number from 2^63 for an overflow.
            is_literal = re.fullmatch(r"0x[0-9a-fA-F_]+", argument)
            address = int(argument, 16) if is_literal else address_in(gdb.parse_and_eval(argument))
        except (gdb.error, ValueError) as error:
            raise gdb.GdbError(f"{argument} is no address: {error}") from None
        if not -(1 << word_bits() - 1) <= address < 1 << word_bits():
            raise gdb.GdbError(f"{argument} does not fit in an address.")
        ask("whois", address % (1 << word_bits()))


def address_in(value):
    """The number in a value, which may be wrapped as in `NonNull` or `VirtAddr`."""
    while value.type.strip_typedefs().code == gdb.TYPE_CODE_STRUCT:
        fields = [field for field in value.type.fields() if field.type.sizeof != 0]
        if len(fields) != 1:
            raise ValueError("it is not one number or pointer.")
        value = value[fields[0]]
    return int(value)


class Brief:
    """Prints a heap in one line. Its fields would fill many screens."""

    def __init__(self, name):
        self.name = name

    def to_string(self):
        return f"{self.name} (see `kheap stats`, or `print -raw-values` for its fields)"


def brief(value):
    match = re.match(r"kheap::(?:\w+::)*(KernelHeap|LockedHeap|Heap|Checked)(<|$)", value.type.name or "")
    return Brief(f"kheap::{match[1]}") if match else None


Kheap()
Question("stats", "Show where the heap's memory is.")
Question("slabs", "Show the named caches, and the size classes that have slabs.")
Question("frames", "Show the frames in use by their tags, and the free ones by their order.")
Question("leaks", "List the live memory of a checked heap by call site, with the most bytes first.")
Question("validate", "Check the heap's invariants, and a checked heap's red zones and poison.")
Whois()
gdb.pretty_printers.append(brief)
