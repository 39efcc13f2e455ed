"""Sharing a program's tasks with the threads of XLA's own pool.

The caller works too, and waits only for tasks that have begun. So a pool that is busy, or has one
thread, cannot block it. A helper may start after the call has returned, and then finds nothing to
do: that is why the job lies on the heap, and is freed by the last to leave.
"""

import os
import re

from .abi import COUNT_THREADS, ERROR_DESTROY, SCHEDULE
from .library import PREFIX


def most_workers() -> int:
    """The most threads that may run a program, each with scratch memory of its own."""
    if re.search(r"--xla_cpu_multi_thread_eigen=(false|0)", os.environ.get("XLA_FLAGS", ""), re.I):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


SHARING = f"""
declare i8* @{PREFIX}c.calloc(i64, i64)
declare void @{PREFIX}c.free(i8*)
declare i32 @{PREFIX}c.sched_yield()

; The program and its pointers. Then counts: of tasks begun and done, and of workers come and due.
%Job = type {{ %Program, i8**, i64, i64, i64, i64 }}
%Request = type {{ i64, i8*, i8*, i8*, i8* }}

define internal void @share(%Program* %at, i8** %pointers, i8* (i8*)** %api, i8* %context) {{
start:
  %program = load %Program, %Program* %at
  %most = extractvalue %Program %program, 3
  %threads.at = alloca i64
  %alone = alloca %Job
  %may_share = icmp sgt i64 %most, 1
  br i1 %may_share, label %count, label %solo
count:
  store i64 1, i64* %threads.at
  %threads.raw = bitcast i64* %threads.at to i8*
  call i1 @ask(i8* (i8*)** %api, i32 {COUNT_THREADS}, i8* %context, i8* %threads.raw, i8* null)
  %threads = load i64, i64* %threads.at
  %is_fewer = icmp slt i64 %threads, %most
  %workers = select i1 %is_fewer, i64 %threads, i64 %most
  %raw = call i8* @{PREFIX}c.calloc(i64 1, i64 72)
  %has_room = icmp ne i8* %raw, null
  br i1 %has_room, label %post, label %solo
post:
  %job = bitcast i8* %raw to %Job*
  call void @describe(%Job* %job, %Program %program, i8** %pointers)
  %due.at = getelementptr %Job, %Job* %job, i32 0, i32 5
  br label %test
test:
  %called = phi i64 [1, %post], [%next, %hire]
  %needs_more = icmp slt i64 %called, %workers
  br i1 %needs_more, label %hire, label %join
hire:
  atomicrmw add i64* %due.at, i64 1 seq_cst
  %help = bitcast void (i8*)* @help to i8*
  %is_hired = call i1 @ask(i8* (i8*)** %api, i32 {SCHEDULE}, i8* %context, i8* %help, i8* %raw)
  %next = add i64 %called, 1
  br i1 %is_hired, label %test, label %refused
refused:
  atomicrmw sub i64* %due.at, i64 1 seq_cst
  br label %join
join:
  call void @work(%Job* %job)
  %tasks = extractvalue %Program %program, 2
  %done.at = getelementptr %Job, %Job* %job, i32 0, i32 3
  br label %check
check:
  %done = load atomic i64, i64* %done.at seq_cst, align 8
  %is_over = icmp eq i64 %done, %tasks
  br i1 %is_over, label %over, label %wait
wait:
  call i32 @{PREFIX}c.sched_yield()
  br label %check
over:
  call void @leave(%Job* %job)
  ret void
solo:
  call void @describe(%Job* %alone, %Program %program, i8** %pointers)
  call void @work(%Job* %alone)
  ret void
}}

define internal void @describe(%Job* %job, %Program %program, i8** %pointers) {{
  %blank = insertvalue %Job {{ %Program undef, i8** null, i64 0, i64 0, i64 0, i64 1 }},
                       %Program %program, 0
  %whole = insertvalue %Job %blank, i8** %pointers, 1
  store %Job %whole, %Job* %job
  ret void
}}

; Did a function of `XLA_FFI_Api` succeed? Without a pool, these do not.
define internal i1 @ask(i8* (i8*)** %api, i32 %position, i8* %first, i8* %second, i8* %third) {{
start:
  %request.at = alloca %Request
  %one = insertvalue %Request {{ i64 40, i8* null, i8* null, i8* null, i8* null }}, i8* %first, 2
  %two = insertvalue %Request %one, i8* %second, 3
  %request = insertvalue %Request %two, i8* %third, 4
  store %Request %request, %Request* %request.at
  %function.at = getelementptr i8* (i8*)*, i8* (i8*)** %api, i32 %position
  %function = load i8* (i8*)*, i8* (i8*)** %function.at
  %raw = bitcast %Request* %request.at to i8*
  %error = call i8* %function(i8* %raw)
  %succeeded = icmp eq i8* %error, null
  br i1 %succeeded, label %end, label %discard
discard:
  %disposal = insertvalue %Request %request, i8* %error, 2
  store %Request %disposal, %Request* %request.at
  %destroy.at = getelementptr i8* (i8*)*, i8* (i8*)** %api, i32 {ERROR_DESTROY}
  %destroy = load i8* (i8*)*, i8* (i8*)** %destroy.at
  call i8* %destroy(i8* %raw)
  br label %end
end:
  ret i1 %succeeded
}}

define internal void @help(i8* %raw) {{
  %job = bitcast i8* %raw to %Job*
  call void @work(%Job* %job)
  call void @leave(%Job* %job)
  ret void
}}

define internal void @work(%Job* %job) {{
start:
  %entry.at = getelementptr %Job, %Job* %job, i32 0, i32 0, i32 0
  %entry = load void (i8**, i64, i64)*, void (i8**, i64, i64)** %entry.at
  %tasks.at = getelementptr %Job, %Job* %job, i32 0, i32 0, i32 2
  %tasks = load i64, i64* %tasks.at
  %pointers.at = getelementptr %Job, %Job* %job, i32 0, i32 1
  %pointers = load i8**, i8*** %pointers.at
  %begun.at = getelementptr %Job, %Job* %job, i32 0, i32 2
  %done.at = getelementptr %Job, %Job* %job, i32 0, i32 3
  %come.at = getelementptr %Job, %Job* %job, i32 0, i32 4
  %worker = atomicrmw add i64* %come.at, i64 1 seq_cst
  br label %take
take:
  %task = atomicrmw add i64* %begun.at, i64 1 seq_cst
  %is_left = icmp slt i64 %task, %tasks
  br i1 %is_left, label %run, label %end
run:
  call void %entry(i8** %pointers, i64 %task, i64 %worker)
  atomicrmw add i64* %done.at, i64 1 seq_cst
  br label %take
end:
  ret void
}}

define internal void @leave(%Job* %job) {{
start:
  %due.at = getelementptr %Job, %Job* %job, i32 0, i32 5
  %due = atomicrmw sub i64* %due.at, i64 1 seq_cst
  %is_last = icmp eq i64 %due, 1
  br i1 %is_last, label %free, label %end
free:
  %raw = bitcast %Job* %job to i8*
  call void @{PREFIX}c.free(i8* %raw)
  br label %end
end:
  ret void
}}
"""
