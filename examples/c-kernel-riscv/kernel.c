/*
 * A kernel in C on kheap, for several RISC-V harts. Their main loops and timer handlers allocate
 * blocks, and the main loops copy shared pages on write. Then the first hart takes every frame, also
 * those in the others' caches. docs/c.md builds it.
 */
#include <stdatomic.h>

#include "board.h"
#include "kheap.h"

enum { CPUS = 8, TICKS = 100, SLOTS = 64, FRAMES = RAM_SIZE / KHEAP_PAGE_SIZE };

extern char kernel_end[];

/* A table of blocks, each filled with its slot's number. */
struct table {
    uint8_t *blocks[SLOTS];
    uint32_t random;
};

static struct cpu {
    size_t hart;
    /* Whether it answers calls from other CPUs, and whether one waits for its answer. */
    atomic_int is_online, is_called;
    atomic_int ticks;
    struct table main_table, handler_table;
} cpus[CPUS];

static void fail(const char *message) {
    print(message);
    print("\n");
    power_off(1);
}

static int check(int result) {
    if (result < 0) fail(kheap_error_text(result));
    return result;
}

/* The heap's hooks. */

static size_t disable_interrupts(void) {
    size_t status;
    __asm__ volatile("csrrc %0, sstatus, %1" : "=r"(status) : "i"(INTERRUPTS_ON) : "memory");
    return status & INTERRUPTS_ON;
}

static void restore_interrupts(size_t were_on) {
    __asm__ volatile("csrs sstatus, %0" : : "r"(were_on) : "memory");
}

static size_t cpu_id(void) {
    size_t number;
    __asm__ volatile("mv %0, tp" : "=r"(number));
    return number;
}

static int may_wait(void) {
    size_t status;
    __asm__ volatile("csrr %0, sstatus" : "=r"(status));
    return (status & INTERRUPTS_ON) != 0;
}

/* What one CPU asks of the others. Only one asks at a time. */
static struct {
    atomic_int is_taken;
    void (*work)(void *), *argument;
} call;

/* Interrupts are on, by `may_wait`. So a CPU that waits for its turn here still answers. */
static void on_other_cpus(void (*work)(void *), void *argument) {
    while (atomic_exchange(&call.is_taken, 1)) {}
    call.work = work;
    call.argument = argument;
    for (size_t other = 0; other < CPUS; other++) {
        if (other == cpu_id() || !cpus[other].is_online) continue;
        cpus[other].is_called = 1;
        interrupt_hart(cpus[other].hart);
    }
    for (size_t other = 0; other < CPUS; other++)
        while (cpus[other].is_called) {}
    call.is_taken = 0;
}

/* A page cache, which takes all free frames and gives them back when the heap runs out. */

static kheap_physical page_cache[FRAMES];
static size_t cached_pages;

static size_t fill_page_cache(void) {
    while ((page_cache[cached_pages] = kheap_alloc_frames(1, NULL))) cached_pages++;
    return cached_pages;
}

static int drop_a_page(void) {
    if (cached_pages == 0) return 0;
    check(kheap_free_frames(page_cache[--cached_pages], 1));
    return 1;
}

/* The heap calls it again and again, until the request fits. */
static int shrink_page_cache(size_t size, size_t alignment) {
    (void)size, (void)alignment;
    return drop_a_page();
}

/* The work. */

static void replace_a_block(struct table *table) {
    table->random = table->random * 1664525 + 1013904223;
    uint8_t slot = (table->random >> 24) % SLOTS, *block = table->blocks[slot];
    for (size_t i = kheap_usable_size(block); i--;)
        if (block[i] != slot) fail("a block changed");

    block = kheap_realloc(block, 1 + (table->random >> 8) % (slot < 8 ? 5000 : 100));
    if (!block) fail("out of memory");
    for (size_t i = kheap_usable_size(block); i--;) block[i] = slot;
    table->blocks[slot] = block;
}

/* Copy on write. A page holds one number, which no owner may see change but by its own writes. */

static uint8_t *number_in(kheap_physical page) {
    return kheap_frame_pointer(page);
}

static kheap_physical new_page(uint8_t number) {
    kheap_physical page = kheap_alloc_frames(1, NULL);
    if (!page) fail("out of frames");
    *number_in(page) = number;
    return page;
}

/* The latest child of any CPU: the address of its page, plus the number that it inherited. */
static _Atomic kheap_physical child;

static void replace_child(kheap_physical next) {
    kheap_physical last = atomic_exchange(&child, next), page = last - last % KHEAP_PAGE_SIZE;
    if (!last) return;
    if (*number_in(page) != last - page) fail("a shared page changed");
    check(kheap_release_frames(page, 1));
}

/* Returns the parent's page, which is a copy unless another CPU has ended the child meanwhile. */
static kheap_physical fork_and_write(kheap_physical page) {
    check(kheap_share_frames(page, 1));
    replace_child(page + *number_in(page));
    if (check(kheap_frame_owners(page)) > 1) {
        kheap_physical copy = new_page(*number_in(page));
        check(kheap_release_frames(page, 1));
        page = copy;
    }
    ++*number_in(page);
    return page;
}

void on_trap(long cause) {
    struct cpu *cpu = &cpus[cpu_id()];
    if (cause >= 0) fail("a CPU exception");
    if ((cause & 0xff) == TIMER) {
        replace_a_block(&cpu->handler_table);
        if (++cpu->ticks == TICKS) __asm__ volatile("csrc sie, %0" : : "r"(1 << TIMER));
        set_timer(1000);
    } else {
        __asm__ volatile("csrc sip, %0; fence" : : "r"(1 << SOFTWARE) : "memory");
        if (cpu->is_called) {
            call.work(call.argument);
            cpu->is_called = 0;
        }
    }
}

static atomic_size_t finished;

static void work(size_t hart) {
    struct cpu *cpu = &cpus[cpu_id()];
    cpu->hart = hart;
    cpu->main_table.random = (uint32_t)hart;
    cpu->handler_table.random = (uint32_t)hart + CPUS;
    cpu->is_online = 1;
    set_timer(1000);
    __asm__ volatile("csrw sie, %0" : : "r"(1 << TIMER | 1 << SOFTWARE));
    restore_interrupts(INTERRUPTS_ON);

    kheap_physical page = new_page(0);
    while (cpu->ticks < TICKS) {
        replace_a_block(&cpu->main_table);
        page = fork_and_write(page);
    }
    check(kheap_release_frames(page, 1));
    replace_child(0);
    for (int slot = 0; slot < SLOTS; slot++) {
        kheap_free(cpu->main_table.blocks[slot]);
        kheap_free(cpu->handler_table.blocks[slot]);
    }
    finished++;
}

static void set_up_heap(void) {
    static const kheap_hooks hooks = {disable_interrupts, restore_interrupts, cpu_id, fail};
    if (kheap_set_hooks(&hooks) || kheap_set_cpu_hooks(on_other_cpus, may_wait)) fail("bad hooks");

    const kheap_map_entry map[] = {
        {RAM_START, RAM_SIZE, KHEAP_USABLE},
        {RAM_START, (size_t)kernel_end - RAM_START, KHEAP_RESERVED}, /* OpenSBI and this kernel */
    };
    /* Paging is off, so each physical address is mapped at itself. */
    check(kheap_add_map(0, map, 2));
}

static void write_to_serial(void *context, const char *text, size_t length) {
    (void)context;
    while (length--) put(*text++);
}

void kernel_main(size_t hart) {
    if (cpu_id() != 0) {
        work(hart);
        for (;;) __asm__ volatile("wfi");
    }

    set_up_heap();
    size_t frames = fill_page_cache(), count = 1;
    while (drop_a_page()) {}
    /* Any hart may be the first, so each is tried. OpenSBI refuses the one that runs. */
    for (size_t other = 0; other < CPUS && count < CPUS; other++) count += start_hart(other);
    work(hart);
    while (finished < count) {}

    /* With interrupts off, the heap may not ask the other CPUs for what they have cached. */
    size_t were_on = disable_interrupts(), out_of_reach = frames - fill_page_cache();
    restore_interrupts(were_on);
    if (count > 1 && !out_of_reach) fail("the other CPUs have no caches");
    if (fill_page_cache() != frames) fail("frames were lost");
    if (kheap_available_frames()) fail("frames were left over");

    kheap_set_oom_hook(shrink_page_cache);
    char *buffer = kheap_malloc(100000);
    if (!buffer) fail("the page cache gave nothing back");
    kheap_write_stats(write_to_serial, NULL);
    kheap_describe(buffer, write_to_serial, NULL);
    kheap_free(buffer);
    while (drop_a_page()) {}

    if (kheap_validate()) fail("the heap is damaged");
    if (kheap_get_stats().used) fail("memory is still in use");
    print_number(count);
    print(" CPUs; the first got all ");
    print_number(frames);
    print(" frames, ");
    print_number(out_of_reach);
    print(" of them by asking the others; every byte is back\n");
    power_off(0);
}
