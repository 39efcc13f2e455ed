"""Run the threads of a CUDA block on the host, in shuffled orders, and watch them for races.

Each thread has a stack of its own, and runs until it meets a barrier or a shuffle. Between two
barriers the warps take their turns in a random order, and so do the threads of a warp between two
shuffles. A *fault* is a byte that two threads touch between the same barriers, if one writes it, or
threads that wait at different instructions.
"""

import ctypes
import functools
import itertools
import re

import numpy as np

from relaxad._backends.native.cpu.machine import MachineCode
from relaxad._backends.native.llvm import binding

STACK, MOST_THREADS, ATOMIC = 2**18, 512, 999
DECLARATIONS = """
declare void @host_run(void (i8**, i32, i32)*, i8**, i32, i32)
declare i32 @host_thread()
declare void @host_wait(i32)
declare i32 @host_swap(i32, i32, i32)
declare void @host_touch(i8*, i64, i32)
"""


def _loop(name, count, body):
    """`for %name in range(count)`."""
    return f"""br label %{name}.before
{name}.before:
  br label %{name}.body
{name}.body:
  %{name} = phi i32 [0, %{name}.before], [%{name}.next, %{name}.end]
  {body}
  br label %{name}.end
{name}.end:
  %{name}.next = add i32 %{name}, 1
  %{name}.more = icmp slt i32 %{name}.next, {count}
  br i1 %{name}.more, label %{name}.body, label %{name}.after
{name}.after:"""


_LANES = """%lane = call i32 @shuffled(i32 %l, i32 32, i64 %lane.seed)
  %t = add i32 %warp.first, %lane
  %site = call i32 @resume(i32 %t)
  call void @agree(i32* @of_warp, i32 %l, i32 %site)"""
_WARPS = f"""%warp = call i32 @shuffled(i32 %w, i32 %warps, i64 %warp.seed)
  %warp.first = mul i32 %warp, 32
  br label %turn
turn:
  %lane.seed = call i64 @random()
  {_loop("l", 32, _LANES)}
  %is_shuffle = icmp slt i32 %site, 0
  br i1 %is_shuffle, label %turn, label %waits
waits:
  call void @agree(i32* @of_block, i32 %w, i32 %site)"""
_BLOCKS = f"""store i32 %b, i32* @block
  call i8* @relaxad.c.memset(i8* bitcast ([{MOST_THREADS} x i32]* @turns to i8*), i32 0, i64 2048)
  br label %phase
phase:
  atomicrmw add i64* @phase, i64 1 monotonic
  %warp.seed = call i64 @random()
  {_loop("w", "%warps", _WARPS)}
  %is_done = icmp eq i32 %site, 0
  br i1 %is_done, label %done, label %phase
done:"""

# A site is 0 for the kernel's end, positive for a barrier, and negative for a shuffle.
RUNTIME = f"""
%Jump = type [64 x i64]
%Seen = type {{ i64, i64, i32, i32 }} ; An address, the phase, who wrote it, and who read it.
@faults = global i64 0
@lock = global [16 x i64] zeroinitializer
@kernel = global void (i8**, i32, i32)* null
@pointers = global i8** null
@block = global i32 0
@thread = global i32 0
@site = global i32 0
@of_warp = global i32 0
@of_block = global i32 0
@phase = global i64 0
@seed = global i64 1
@scheduler = global %Jump zeroinitializer
@jumps = global [{MOST_THREADS} x %Jump] zeroinitializer
@turns = global [{MOST_THREADS} x i32] zeroinitializer
@offers = global [2 x [{MOST_THREADS} x i32]] zeroinitializer
@stacks = global i8* null
@seen = global [65536 x %Seen] zeroinitializer

declare i32 @relaxad.c._setjmp(%Jump*) returns_twice
declare void @relaxad.c._longjmp(%Jump*, i32) noreturn
declare i8* @relaxad.c.memset(i8*, i32, i64)
declare i32 @relaxad.c.pthread_mutex_lock([16 x i64]*)
declare i32 @relaxad.c.pthread_mutex_unlock([16 x i64]*)
declare void @llvm.stackrestore(i8*)

define i64 @random() {{
  %old = load i64, i64* @seed
  %product = mul i64 %old, 6364136223846793005
  %new = add i64 %product, 1442695040888963407
  store i64 %new, i64* @seed
  %high = lshr i64 %new, 33
  ret i64 %high
}}

define i32 @shuffled(i32 %i, i32 %count, i64 %seed) {{ ; The count is a power of two.
  %bits = trunc i64 %seed to i32
  %odd = or i32 %bits, 1
  %shift = lshr i32 %bits, 12
  %product = mul i32 %i, %odd
  %sum = add i32 %product, %shift
  %found = urem i32 %sum, %count
  ret i32 %found
}}

define void @count(i1 %is_fault) {{
  %old = load i64, i64* @faults
  %more = zext i1 %is_fault to i64
  %new = add i64 %old, %more
  store i64 %new, i64* @faults
  ret void
}}

define void @agree(i32* %last, i32 %i, i32 %site) {{
  %before = load i32, i32* %last
  store i32 %site, i32* %last
  %differs = icmp ne i32 %before, %site
  %is_later = icmp ne i32 %i, 0
  %is_fault = and i1 %differs, %is_later
  call void @count(i1 %is_fault)
  ret void
}}

define void @begin(i8* %top) noinline "frame-pointer"="all" {{
  call void @llvm.stackrestore(i8* %top)
  call void @live()
  unreachable
}}

define void @live() noinline {{
start:
  %kernel = load void (i8**, i32, i32)*, void (i8**, i32, i32)** @kernel
  %pointers = load i8**, i8*** @pointers
  %block = load i32, i32* @block
  %thread = load i32, i32* @thread
  call void %kernel(i8** %pointers, i32 %block, i32 %thread)
  br label %ended
ended:
  call void @host_wait(i32 0)
  br label %ended
}}

define i32 @resume(i32 %t) noinline {{
start:
  store i32 %t, i32* @thread
  %jumped = call i32 @relaxad.c._setjmp(%Jump* @scheduler)
  %is_back = icmp ne i32 %jumped, 0
  br i1 %is_back, label %back, label %go
go:
  %turns.at = getelementptr [{MOST_THREADS} x i32], [{MOST_THREADS} x i32]* @turns, i32 0, i32 %t
  %turns = atomicrmw add i32* %turns.at, i32 1 monotonic
  %is_new = icmp eq i32 %turns, 0
  br i1 %is_new, label %new, label %old
new:
  %stacks = load i8*, i8** @stacks
  %start.at = mul i32 %t, {STACK}
  %top.at = add i32 %start.at, {STACK - 256}
  %top = getelementptr i8, i8* %stacks, i32 %top.at
  call void @begin(i8* %top)
  unreachable
old:
  %jump = getelementptr [{MOST_THREADS} x %Jump], [{MOST_THREADS} x %Jump]* @jumps, i32 0, i32 %t
  call void @relaxad.c._longjmp(%Jump* %jump, i32 1)
  unreachable
back:
  %site = load volatile i32, i32* @site
  ret i32 %site
}}

define i32 @host_thread() {{
  %t = load i32, i32* @thread
  ret i32 %t
}}

define void @host_wait(i32 %site) noinline {{
start:
  store i32 %site, i32* @site
  %t = load i32, i32* @thread
  %jump = getelementptr [{MOST_THREADS} x %Jump], [{MOST_THREADS} x %Jump]* @jumps, i32 0, i32 %t
  %jumped = call i32 @relaxad.c._setjmp(%Jump* %jump)
  %is_back = icmp ne i32 %jumped, 0
  br i1 %is_back, label %back, label %leave
leave:
  call void @relaxad.c._longjmp(%Jump* @scheduler, i32 1)
  unreachable
back:
  ret void
}}

define i32 @host_swap(i32 %site, i32 %value, i32 %mask) {{
  %t = load i32, i32* @thread
  %turns.at = getelementptr [{MOST_THREADS} x i32], [{MOST_THREADS} x i32]* @turns, i32 0, i32 %t
  %turns = load i32, i32* %turns.at
  %side = and i32 %turns, 1
  %row = getelementptr [2 x [{MOST_THREADS} x i32]], [2 x [{MOST_THREADS} x i32]]* @offers, i32 0, i32 %side, i32 0
  %own = getelementptr i32, i32* %row, i32 %t
  store i32 %value, i32* %own
  call void @host_wait(i32 %site)
  %partner = xor i32 %t, %mask
  %theirs = getelementptr i32, i32* %row, i32 %partner
  %found = load i32, i32* %theirs
  ret i32 %found
}}

; `writer` is -1 for a load. In the table, -1 is nobody, and -2 is several.
define void @see(i64 %address, i32 %writer) {{
  %t = load i32, i32* @thread
  %phase = load i64, i64* @phase
  %hash = mul i64 %address, -7046029254386353131
  %slot = lshr i64 %hash, 48
  %at = getelementptr [65536 x %Seen], [65536 x %Seen]* @seen, i64 0, i64 %slot
  %old = load %Seen, %Seen* %at
  %old.address = extractvalue %Seen %old, 0
  %old.phase = extractvalue %Seen %old, 1
  %is_here = icmp eq i64 %old.address, %address
  %is_now = icmp eq i64 %old.phase, %phase
  %is_known = and i1 %is_here, %is_now
  %known = select i1 %is_known, %Seen %old, %Seen {{ i64 0, i64 0, i32 -1, i32 -1 }}
  %wrote = extractvalue %Seen %known, 2
  %read = extractvalue %Seen %known, 3
  %is_write = icmp sge i32 %writer, 0
  %who = select i1 %is_write, i32 %writer, i32 %t
  %other.wrote = call i1 @is_other(i32 %wrote, i32 %who)
  %other.read = call i1 @is_other(i32 %read, i32 %who)
  %overwrites = and i1 %is_write, %other.read
  %is_fault = or i1 %other.wrote, %overwrites
  call void @count(i1 %is_fault)
  %readers = select i1 %other.read, i32 -2, i32 %t
  %new.wrote = select i1 %is_write, i32 %writer, i32 %wrote
  %new.read = select i1 %is_write, i32 %read, i32 %readers
  %new.0 = insertvalue %Seen undef, i64 %address, 0
  %new.1 = insertvalue %Seen %new.0, i64 %phase, 1
  %new.2 = insertvalue %Seen %new.1, i32 %new.wrote, 2
  %new.3 = insertvalue %Seen %new.2, i32 %new.read, 3
  store %Seen %new.3, %Seen* %at
  ret void
}}

define i1 @is_other(i32 %seen, i32 %who) {{
  %is_someone = icmp ne i32 %seen, -1
  %differs = icmp ne i32 %seen, %who
  %found = and i1 %is_someone, %differs
  ret i1 %found
}}

define void @host_touch(i8* %pointer, i64 %second_half, i32 %writer) {{
  %address = ptrtoint i8* %pointer to i64
  %rest = add i64 %address, %second_half
  call void @see(i64 %address, i32 %writer)
  call void @see(i64 %rest, i32 %writer)
  ret void
}}

define void @host_run(void (i8**, i32, i32)* %kernel, i8** %pointers, i32 %blocks, i32 %threads) {{
start:
  call i32 @relaxad.c.pthread_mutex_lock([16 x i64]* @lock)
  store void (i8**, i32, i32)* %kernel, void (i8**, i32, i32)** @kernel
  store i8** %pointers, i8*** @pointers
  %warps = udiv i32 %threads, 32
  {_loop("b", "%blocks", _BLOCKS)}
  call i32 @relaxad.c.pthread_mutex_unlock([16 x i64]* @lock)
  ret void
}}
"""  # noqa: E501


@functools.cache
def runtime():
    """Load it. That must precede any kernel, including one from the cache on disk."""
    code = MachineCode([RUNTIME], quickly=False)
    code.stacks = np.empty(STACK * MOST_THREADS, np.uint8)
    ctypes.c_void_p.from_address(code.address("stacks")).value = code.stacks.ctypes.data
    for name in re.findall(r"@(\w+)", DECLARATIONS):
        binding().add_symbol(name, code.address(name))
    return code


def take_faults():
    """How many there were since the last call."""
    if not runtime.cache_info().currsize:
        return 0
    counter = ctypes.c_int64.from_address(runtime().address("faults"))
    found, counter.value = counter.value, 0
    return found


def instrumented(text):
    """A module whose barriers, shuffles, loads and stores go through the runtime."""
    runtime()
    lines, private, sites = [DECLARATIONS], set(), itertools.count(1)
    for line in text.replace("addrspacecast", "bitcast").replace(" addrspace(3)", "").split("\n"):
        made = re.match(r"(%\S+) = (?:alloca|(?:getelementptr|bitcast) [^%]*(%[\w.]+))", line)
        access = re.search(r"(load|store|atomicrmw) [^*]*?(\w+)\* (%[\w.]+)", line)
        if made and (made[2] is None or made[2] in private):
            private.add(made[1])
        elif access and not line.startswith("@") and access[3] not in private:
            (kind, entry, pointer), n = access.groups(), next(sites)
            writer = {"load": -1, "store": f"%who{n}", "atomicrmw": ATOMIC}[kind]
            half = 4 * (entry in ("double", "i64"))
            lines += [
                f"%who{n} = call i32 @host_thread()" * (kind == "store"),
                f"%byte{n} = bitcast {entry}* {pointer} to i8*",
                f"call void @host_touch(i8* %byte{n}, i64 {half}, i32 {writer})",
            ]
        elif line.startswith("call void @llvm.nvvm.barrier0"):
            line = f"call void @host_wait(i32 {next(sites)})"
        elif swap := re.match(
            r"(%\w+) = call i32 @llvm.nvvm.shfl.sync.bfly.*-1, (.*), i32 31", line
        ):
            line = f"{swap[1]} = call i32 @host_swap(i32 {-next(sites)}, {swap[2]})"
        lines.append(line)
    return "\n".join(lines)
