/* Measures the stack that each kind of call takes, on paths that include a full heap. */
#include "machine.h"

/* What docs/c.md tells a kernel to allow for any call. */
enum { ALLOWED = 3584 };
/* The paint starts below the frame of `measure` itself. */
enum { PAINT = 0xc7, PAINTED = 16 << 10, UNPAINTED = 256, SLOTS = 4096 };

static size_t random_below(size_t limit) {
    static unsigned state = 1;
    state = state * 1664525 + 1013904223;
    return (state >> 8) % limit;
}

static void add_memory(void) {
    static const kheap_map_entry map[] = {
        {17 * MIB, MIB, KHEAP_RECLAIMABLE},
        {0, RAM_SIZE - MIB, KHEAP_USABLE},
        {640 * KIB, 384 * KIB, KHEAP_RESERVED},
    };
    CHECK(kheap_add_map((size_t)ram, map, 3) == 0 && kheap_reclaim_boot_memory() == 0);
    CHECK(kheap_add_region(ram + RAM_SIZE - MIB, MIB) == 0);
}

static void *blocks[SLOTS];

/* The blocks would take more than the heap has, and the last of them stay for the next measures. */
static void use_blocks(void) {
    for (int round = 0; round < 15000; round++) {
        void **slot = &blocks[random_below(SLOTS)], *block;
        size_t size = 1 + random_below((size_t)2 << random_below(19));
        cpu = random_below(CPUS);
        if (round % 3) {
            kheap_free(*slot);
            *slot = round % 2 ? kheap_malloc(size) : kheap_aligned_alloc(256, size);
        } else if ((block = kheap_realloc(*slot, size))) {
            *slot = block;
        }
    }
    CHECK(kheap_get_stats().refusals > 0);
    for (int slot = 0; slot < SLOTS; slot++)
        if (slot % 16) kheap_free(blocks[slot]);
}

static void use_frames(void) {
    static kheap_frame_options limits = {.below = 12 * MIB, .alignment = 8 * PAGE};
    for (int round = 0; round < 40; round++) {
        cpu = random_below(CPUS);
        hold_all_frames();
        cpu = random_below(CPUS);
        drop_frames(random_below(FRAMES / 4));
        size_t count = 1 + random_below(40);
        kheap_physical run = kheap_alloc_frames(count, round % 2 ? &limits : NULL);
        if (run && round % 3) CHECK(kheap_release_frames(run, count) == 0);
        else if (run) CHECK(kheap_free_frame_range(run, count) == 0);
        if (round % 10 == 0) kheap_flush_all();
    }
}

static int drop_nothing(size_t size, size_t alignment) {
    (void)size, (void)alignment;
    return 0;
}

static void discard(void *context, const char *text, size_t length) {
    (void)context, (void)text, (void)length;
}

static void write_reports(void) {
    kheap_write_stats(discard, NULL);
    kheap_write_slabinfo(discard, NULL);
    kheap_write_buddyinfo(discard, NULL);
    for (size_t at = 0; at < RAM_SIZE; at += 100000) kheap_describe(ram + at, discard, NULL);
    CHECK(kheap_validate() == 0);
}

/* The figure includes the frames of `work` and of the hooks, which are small. */
__attribute__((noinline)) static size_t measure(const char *name, void (*volatile work)(void)) {
    size_t depth = PAINTED;
    volatile unsigned char *top = __builtin_frame_address(0);
    for (size_t i = UNPAINTED; i <= PAINTED; i++) *(top - i) = PAINT;
    work();
    while (depth > UNPAINTED && *(top - depth) == PAINT) depth--;
    print(name);
    print(": ");
    print_number(depth);
    print(" bytes of stack\n");
    return depth;
}

int main(void) {
    CHECK(kheap_set_hooks(&hooks) == 0 && kheap_set_cpu_hooks(on_other_cpus, may_wait) == 0);
    kheap_set_oom_hook(drop_nothing);
    CHECK(measure("adding memory", add_memory) <= ALLOWED);
    CHECK(measure("blocks", use_blocks) <= ALLOWED);
    CHECK(measure("frames", use_frames) <= ALLOWED);
    CHECK(measure("reports", write_reports) <= ALLOWED);
    return 0;
}
