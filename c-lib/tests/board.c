/* Just enough of a kernel to run a test's `main` in QEMU, with floating point and vectors off. */
#include <stdint.h>

#include "check.h"

int main(void);

_Alignas(16) char board_stack[64 << 10];

void board_main(void) {
    int status = main();
    /* The AArch64 board's power switch has no status, so success is a line of text. */
    if (status == 0) print("the test passed\n");
    exit(status);
}

#if defined(__i386__)

__asm__(".section .start, \"ax\"\n"
        ".long 0x1badb002, 0, -0x1badb002\n" /* Multiboot's header */
        ".globl start\n"
        "start: cld\n"
        "mov %cr0, %eax\n"
        "or $4, %eax\n" /* any use of the x87 traps */
        "mov %eax, %cr0\n"
        "mov $board_stack + 65536, %esp\n"
        "call board_main\n"
        ".text");

static void out(uint16_t port, uint8_t value) {
    __asm__ volatile("outb %0, %1" : : "a"(value), "Nd"(port));
}

int putchar(int character) {
    out(0x3f8, (uint8_t)character);
    return character;
}

void exit(int status) {
    for (;;) out(0xf4, status ? 0x11 : 0x10);
}

#elif defined(__riscv)

__asm__(".section .start, \"ax\"\n"
        ".globl start\n"
        "start: lla sp, board_stack + 65536\n"
        "lla t0, trap\n"
        "csrw mtvec, t0\n"
        "call board_main\n"
        ".balign 4\n"
        "trap: li a0, 1\n"
        "call exit\n"
        ".text");

int putchar(int character) {
    return *(volatile uint8_t *)0x10000000 = (uint8_t)character;
}

void exit(int status) {
    for (;;) *(volatile uint32_t *)0x100000 = status ? 0x13333 : 0x5555;
}

#elif defined(__aarch64__)

/* The MMU stays off. On hardware a lock would need it, but QEMU's atomics work in any memory. */
__asm__(".section .start, \"ax\"\n"
        ".globl start\n"
        "start: ldr x0, =board_stack + 65536\n"
        "mov sp, x0\n"
        "adr x0, traps\n"
        "msr vbar_el1, x0\n"
        "bl board_main\n"
        ".balign 2048\n"
        "traps: .skip 0x200\n"
        "mov x0, #1\n"
        "bl exit\n"
        ".text");

int putchar(int character) {
    return *(volatile uint8_t *)0x9000000 = (uint8_t)character;
}

void exit(int status) {
    (void)status;
    for (;;) __asm__ volatile("mov x0, %0; hvc #0" : : "r"(0x84000008ul) : "x0");
}

#endif
