/* From OpenSBI to C, in supervisor mode with paging off. QEMU has already zeroed `.bss`. */

#define CPUS 8
#define STACK_SHIFT 13

    .section .start, "ax"
    .globl start
start:                              /* every hart comes here, with its ID in a0 */
    lla t0, arrivals
    li t1, 1
    amoadd.d.aqrl tp, t1, (t0)      /* tp is the CPU's number: 0 for the first, and so on */
    addi t0, tp, 1
    slli t0, t0, STACK_SHIFT
    lla sp, stacks
    add sp, sp, t0
    lla t0, trap
    csrw stvec, t0
    li t0, 3 << 13                  /* floating point is off, so any use of it traps */
    csrc sstatus, t0
    tail kernel_main

/* Applies an instruction to each register that a C function may change, and a slot on the stack. */
.macro each_register instruction
    .set slot, 0
    .irp register, ra, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7
    \instruction \register, slot(sp)
    .set slot, slot + 8
    .endr
.endm

    .text
    .balign 4
trap:
    addi sp, sp, -128
    each_register sd
    csrr a0, scause
    call on_trap
    each_register ld
    addi sp, sp, 128
    sret

    .bss
    .balign 16
stacks:
    .skip CPUS << STACK_SHIFT
arrivals:
    .skip 8
