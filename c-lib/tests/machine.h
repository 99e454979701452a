/* A machine for tests that need no C library: an array for RAM, and CPUs that take turns. */
#include "check.h"
#include "kheap.h"

enum { PAGE = KHEAP_PAGE_SIZE, RAM_SIZE = 20 << 20, FRAMES = RAM_SIZE / PAGE, CPUS = 3 };

/* Physical address 0 is its first byte. */
static _Alignas(PAGE) unsigned char ram[RAM_SIZE];
static size_t cpu;
static int interrupts_are_on = 1;

static size_t disable_interrupts(void) {
    size_t were_on = (size_t)interrupts_are_on;
    interrupts_are_on = 0;
    return were_on;
}

static void restore_interrupts(size_t were_on) {
    interrupts_are_on = (int)were_on;
}

static size_t cpu_id(void) {
    return cpu;
}

static void fatal(const char *message) {
    print(message);
    exit(1);
}

static const kheap_hooks hooks = {disable_interrupts, restore_interrupts, cpu_id, fatal};

static void on_other_cpus(void (*work)(void *), void *argument) {
    size_t caller = cpu;
    for (cpu = 0; cpu < CPUS; cpu++)
        if (cpu != caller) work(argument);
    cpu = caller;
}

static int may_wait(void) {
    return interrupts_are_on;
}

/* The frames that a test holds, as a kernel's page cache would. */
static kheap_physical held[FRAMES];
static size_t held_count;

static size_t hold_all_frames(void) {
    while ((held[held_count] = kheap_alloc_frames(1, NULL))) held_count++;
    return held_count;
}

static void drop_frames(size_t count) {
    for (; count && held_count; count--) CHECK(kheap_free_frames(held[--held_count], 1) == 0);
}
