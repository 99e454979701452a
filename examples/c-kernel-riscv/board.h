/* QEMU's `virt` board under OpenSBI: the serial port, the power switch, the harts and the timer. */
#include <stddef.h>
#include <stdint.h>

#define RAM_START 0x80000000
/* The kernel uses this much. A larger one would read the size from the device tree. */
#define RAM_SIZE (32 << 20)

/* The bit of `sstatus` that lets interrupts in, and the numbers of two of them. */
enum { INTERRUPTS_ON = 2, SOFTWARE = 1, TIMER = 5 };

static void put(char character) {
    *(volatile char *)0x10000000 = character;
}

static void print(const char *text) {
    while (*text) put(*text++);
}

static void print_number(size_t number) {
    if (number >= 10) print_number(number / 10);
    put((char)('0' + number % 10));
}

static _Noreturn void power_off(int has_failed) {
    for (;;) *(volatile uint32_t *)0x100000 = has_failed ? 0x13333 : 0x5555;
}

/* Calls the first function of one of OpenSBI's extensions, and returns its error. */
static long firmware(size_t extension, size_t first, size_t second, size_t third) {
    register size_t a0 __asm__("a0") = first, a1 __asm__("a1") = second, a2 __asm__("a2") = third;
    register size_t a6 __asm__("a6") = 0, a7 __asm__("a7") = extension;
    __asm__ volatile("fence; ecall" : "+r"(a0), "+r"(a1) : "r"(a2), "r"(a6), "r"(a7) : "memory");
    return (long)a0;
}

/* Returns whether there was such a hart waiting. */
static int start_hart(size_t hart) {
    extern char start[];
    return firmware(0x48534d, hart, (size_t)start, 0) == 0;
}

static void interrupt_hart(size_t hart) {
    firmware(0x735049, 1, hart, 0);
}

/* The clock counts ten times a microsecond. */
static void set_timer(size_t microseconds) {
    size_t now;
    __asm__ volatile("rdtime %0" : "=r"(now));
    firmware(0x54494d45, now + 10 * microseconds, 0, 0);
}
