/* What a kernel uses: a memory map, frames and their owners, the hooks, and the reports. */
#include "machine.h"

#define OFFSET ((size_t)ram)
#define OPTIONS(...) (&(const kheap_frame_options){__VA_ARGS__})

/* The report that is being written. */
static char text[16 * KIB];
static size_t text_length;

static void append(void *context, const char *piece, size_t length) {
    CHECK(context == text && text_length + length < sizeof text);
    while (length--) text[text_length++] = *piece++;
}

static int contains(const char *whole, const char *part) {
    for (; *whole; whole++)
        for (size_t i = 0; whole[i] == part[i];)
            if (!part[++i]) return 1;
    return 0;
}

/* Whether the report is whole lines that contain `part`. The next one starts afresh. */
static int said(const char *part) {
    int is_whole = text_length && text[text_length - 1] == '\n';
    text[text_length] = 0;
    text_length = 0;
    if (!contains(text, part)) print(text);
    return is_whole && contains(text, part);
}

static void a_bad_map_adds_nothing(void) {
    static const kheap_map_entry usable = {MIB, 4 * MIB, KHEAP_USABLE};
    static const kheap_map_entry unknown = {MIB, 4 * MIB, 3};
    static const kheap_map_entry too_many[16385];
    CHECK(kheap_add_map(OFFSET, NULL, 1) == KHEAP_ERROR_INVALID);
    CHECK(kheap_add_map(OFFSET, &usable, 0) == KHEAP_ERROR_TOO_SMALL);
    CHECK(kheap_add_map(OFFSET, &unknown, 1) == KHEAP_ERROR_TOO_SMALL);
    CHECK(kheap_add_map(OFFSET + 8, &usable, 1) == KHEAP_ERROR_BAD_ADDRESS);
    CHECK(kheap_add_map(OFFSET, too_many, 16385) == KHEAP_ERROR_TOO_MANY_ENTRIES);
    CHECK(kheap_get_stats().total == 0 && !kheap_alloc_frames(1, NULL));
}

static void a_map_gives_only_what_is_usable(void) {
    static const kheap_map_entry map[] = {
        {17 * MIB, MIB, KHEAP_RECLAIMABLE},
        {MIB, 8ull << 30, KHEAP_USABLE},
        {0, 640 * KIB, KHEAP_USABLE},
        {2 * MIB + 1, 2, KHEAP_RESERVED},
        {RAM_SIZE, -1ull, KHEAP_RESERVED},
    };
    ram[2 * MIB] = ram[17 * MIB] = 7;
    CHECK(kheap_add_map(OFFSET, map, 5) == 0);
    size_t total = 640 * KIB - PAGE + 18 * MIB - PAGE;
    CHECK(kheap_get_stats().total == total);
    CHECK(kheap_add_map(OFFSET, map, 5) == KHEAP_ERROR_OVERLAP);
    CHECK(!kheap_frame_pointer(2 * MIB) && !kheap_frame_pointer(17 * MIB));
    CHECK(ram[2 * MIB] == 7 && ram[17 * MIB] == 7);

    CHECK(kheap_reclaim_boot_memory() == 0 && kheap_get_stats().total == total + MIB);
    CHECK(kheap_frame_pointer(17 * MIB + 5) == ram + 17 * MIB + 5);
    CHECK(!kheap_frame_pointer((1ull << 32) + 17 * MIB) && !kheap_frame_pointer(-1ull));
}

static void frames_keep_their_limits(void) {
    kheap_physical low = kheap_alloc_frames(1, OPTIONS(.below = MIB));
    kheap_physical dma = kheap_alloc_frames(16, OPTIONS(.below = 16 * MIB, .alignment = MIB));
    CHECK(low && low < MIB && dma && dma < 16 * MIB && dma % MIB == 0);
    CHECK(kheap_free_frames(low, 1) == 0 && kheap_free_frames(dma, 16) == 0);

    const kheap_frame_options *trampoline = OPTIONS(.at = 0x8000, .zeroed = 1);
    CHECK(kheap_alloc_frames(2, OPTIONS(.at = 0x8000)) == 0x8000);
    ram[0x9fff] = 7;
    CHECK(!kheap_alloc_frames(2, trampoline) && kheap_free_frames(0x8000, 2) == 0);
    CHECK(kheap_alloc_frames(2, trampoline) == 0x8000 && ram[0x9fff] == 0);
    CHECK(kheap_free_frames(0x8000, 2) == 0);

    CHECK(!kheap_alloc_frames(0, NULL) && !kheap_alloc_frames((size_t)-1, NULL));
    CHECK(!kheap_alloc_frames(1, OPTIONS(.alignment = 3 * PAGE)));
    CHECK(!kheap_alloc_frames(1, OPTIONS(.at = 0x8001)));
    CHECK(!kheap_alloc_frames(1, OPTIONS(.at = (1ull << 44) + 0x8000)));
    CHECK(!kheap_alloc_frames(1, OPTIONS(.below = PAGE)));
}

static void a_bad_free_names_its_cause(void) {
    kheap_physical run = kheap_alloc_frames(5, NULL);
    CHECK(kheap_free_frames(run, 4) == KHEAP_ERROR_WRONG_COUNT);
    CHECK(kheap_free_frames(run + 1, 5) == KHEAP_ERROR_NOT_ALLOCATED);
    CHECK(kheap_split_frames(run, 5, 5) == KHEAP_ERROR_WRONG_COUNT);
    CHECK(kheap_split_frames(run, 5, 2) == 0);
    CHECK(kheap_free_frames(run + 2 * PAGE, 3) == 0 && kheap_free_frames(run, 2) == 0);
    CHECK(contains(kheap_error_text(kheap_free_frames(run, 2)), "free already"));
    CHECK(kheap_free_frames(0, 1) == KHEAP_ERROR_NOT_ALLOCATED);

    for (int code = KHEAP_ERROR_TOO_MANY_OWNERS; code <= 0; code++)
        CHECK(!contains(kheap_error_text(code), "unknown"));
    CHECK(contains(kheap_error_text(-1000), "unknown"));
}

static void the_last_owner_frees_a_run(void) {
    for (size_t count = 1; count < 10; count += 4) {
        kheap_physical run = kheap_alloc_frames(count, NULL);
        CHECK(kheap_frame_owners(run) == 1);
        CHECK(kheap_share_frames(run, count + 1) == KHEAP_ERROR_WRONG_COUNT);
        for (int owners = 2; owners <= 65535; owners++) CHECK(kheap_share_frames(run, count) == owners);
        CHECK(kheap_share_frames(run, count) == KHEAP_ERROR_TOO_MANY_OWNERS);
        CHECK(kheap_free_frames(run, count) == KHEAP_ERROR_SHARED);
        CHECK(kheap_frame_owners(run) == 65535);
        for (int owners = 65535; owners--;) CHECK(kheap_release_frames(run, count) == owners);
        CHECK(kheap_frame_owners(run) == KHEAP_ERROR_NOT_ALLOCATED);
        CHECK(kheap_share_frames(run, count) == KHEAP_ERROR_NOT_ALLOCATED);
        CHECK(kheap_release_frames(run, count) == KHEAP_ERROR_NOT_ALLOCATED);
    }
}

static void a_range_is_freed_whole_or_not_at_all(void) {
    kheap_flush();
    size_t available = kheap_available_frames();
    CHECK(available > 18 * MIB / PAGE && available < 19 * MIB / PAGE);
    kheap_physical run = kheap_alloc_frames(300, NULL);
    CHECK(kheap_available_frames() == available - 300);
    CHECK(kheap_free_frame_range(run + 100 * PAGE, 100) == 0);
    CHECK(kheap_free_frame_range(run, 101) == KHEAP_ERROR_NOT_ALLOCATED);
    CHECK(kheap_available_frames() == available - 200);
    CHECK(kheap_free_frames(run, 100) == 0 && kheap_free_frames(run + 200 * PAGE, 100) == 0);
    CHECK(kheap_available_frames() == available);
}

/* The header of a block, and the library's own memcpy and memset, differ from CPU to CPU. */
static void blocks_come_from_the_same_memory(void) {
    for (size_t alignment = 1; alignment <= PAGE; alignment *= 8) {
        unsigned char *block = kheap_aligned_alloc(alignment, 251);
        for (size_t i = 0; i < 251; i++) block[i] = (unsigned char)i;
        for (size_t size = 300; size < MIB; size *= 3) {
            unsigned char *zeros = kheap_calloc(size, 1);
            for (size_t i = 0; i < size; zeros[i++] = 1) CHECK(zeros[i] == 0);
            block = kheap_realloc(block, size);
            CHECK(block && (size_t)block % 16 == 0 && (size_t)block % alignment == 0);
            kheap_free(zeros);
        }
        for (size_t i = 0; i < 251; i++) CHECK(block[i] == i);
        CHECK(kheap_physical_address(block + 1) == (kheap_physical)(block + 1 - ram));
        kheap_free(block);
    }
    CHECK(!kheap_physical_address(text) && !kheap_physical_address(NULL));
    CHECK(!kheap_malloc((size_t)-1 - 8) && !kheap_calloc((size_t)-1 / 2 + 2, 2));
}

/* Frees the held frames on all CPUs, whose caches then have some. */
static void scatter_frames(void) {
    for (cpu = 0; cpu < CPUS; cpu++) drop_frames(FRAMES / CPUS + 1);
    cpu = 0;
}

static void other_cpus_keep_frames_until_they_flush_or_are_asked(void) {
    size_t all = hold_all_frames();
    scatter_frames();
    CHECK(hold_all_frames() < all);
    for (cpu = 0; cpu < CPUS; cpu++) kheap_flush();
    cpu = 0;
    CHECK(hold_all_frames() == all);

    CHECK(kheap_set_cpu_hooks(on_other_cpus, NULL) == -1);
    CHECK(kheap_set_cpu_hooks(on_other_cpus, may_wait) == 0);
    scatter_frames();
    interrupts_are_on = 0;
    CHECK(hold_all_frames() < all);
    interrupts_are_on = 1;
    CHECK(hold_all_frames() == all);

    scatter_frames();
    kheap_flush();
    CHECK(kheap_get_stats().cached > 0);
    kheap_flush_all();
    CHECK(kheap_get_stats().cached == 0);
}

static size_t hook_calls;

static int drop_a_frame(size_t size, size_t alignment) {
    CHECK(size == PAGE && alignment == PAGE && interrupts_are_on);
    hook_calls++;
    size_t had = held_count;
    drop_frames(1);
    return had != 0;
}

static int drop_nothing(size_t size, size_t alignment) {
    CHECK(size >= 100000 && alignment == 64);
    hook_calls++;
    return 0;
}

static void the_oom_hook_runs_before_a_refusal(void) {
    hold_all_frames();
    kheap_set_oom_hook(drop_a_frame);
    kheap_physical frame = kheap_alloc_frames(1, NULL);
    CHECK(frame && hook_calls == 1);
    kheap_set_oom_hook(drop_nothing);
    CHECK(!kheap_aligned_alloc(64, 100000) && hook_calls == 2);
    kheap_set_oom_hook(NULL);
    CHECK(!kheap_alloc_frames(1, NULL) && hook_calls == 2);
    CHECK(kheap_free_frames(frame, 1) == 0);
    drop_frames(FRAMES);
}

static void reports_work_in_a_full_heap(void) {
    hold_all_frames();
    kheap_write_stats(append, text);
    CHECK(said("; the last, "));
    kheap_write_slabinfo(append, text);
    CHECK(said("\nsize-64 "));
    kheap_write_buddyinfo(append, text);
    CHECK(said("Node 0, zone    DMA32      0      0"));
    kheap_write_stats(NULL, NULL);
    drop_frames(FRAMES);
}

static void an_address_is_described(void) {
    kheap_physical run = kheap_alloc_frames(3, NULL);
    kheap_describe(ram + run + 100, append, text);
    CHECK(said("is 100 bytes into a live run of 3 frames"));
    CHECK(kheap_free_frames(run, 3) == 0);
    kheap_describe(NULL, append, text);
    CHECK(said("0x0 is not the heap's"));
}

static int is_fault_due;

/* The heap asks for the CPU's number with its lock held, so this stands for a fault in there. */
static size_t fault_in_cpu_id(void) {
    if (is_fault_due) {
        is_fault_due = 0;
        CHECK(kheap_try_write_stats(append, text) == -1 && said("lock is held"));
        kheap_describe(ram + MIB, append, text);
        CHECK(said("the heap is locked"));
    }
    return cpu;
}

static void a_fault_handler_never_waits(void) {
    CHECK(kheap_try_write_stats(append, text) == 0 && said("metadata"));
    CHECK(kheap_set_hooks(&(kheap_hooks){.cpu_id = fault_in_cpu_id}) == 0);
    is_fault_due = 1;
    kheap_get_stats();
    CHECK(!is_fault_due && kheap_set_hooks(&hooks) == 0);
}

/* As gdb/kheap.py calls it. */
static void a_debugger_is_answered(void) {
    extern size_t kheap_debug(const char *command, size_t address, size_t skip, char *text, size_t room);
    kheap_physical frame = kheap_alloc_frames(1, NULL);
    CHECK(kheap_share_frames(frame, 1) == 2);
    text_length = kheap_debug("whois", (size_t)(ram + frame), 0, text, sizeof text - 1);
    CHECK(said("2 owners"));
    CHECK(kheap_release_frames(frame, 1) == 1 && kheap_release_frames(frame, 1) == 0);
}

#define RUN(test)                                                    \
    do {                                                             \
        test();                                                      \
        CHECK(kheap_validate() == 0 && kheap_get_stats().used == 0); \
        print("test " #test " ... ok\n");                            \
    } while (0)

int main(void) {
    CHECK(kheap_set_hooks(&hooks) == 0);
    RUN(a_bad_map_adds_nothing);
    RUN(a_map_gives_only_what_is_usable);
    RUN(frames_keep_their_limits);
    RUN(a_bad_free_names_its_cause);
    RUN(the_last_owner_frees_a_run);
    RUN(a_range_is_freed_whole_or_not_at_all);
    RUN(blocks_come_from_the_same_memory);
    RUN(other_cpus_keep_frames_until_they_flush_or_are_asked);
    RUN(the_oom_hook_runs_before_a_refusal);
    RUN(reports_work_in_a_full_heap);
    RUN(an_address_is_described);
    RUN(a_fault_handler_never_waits);
    RUN(a_debugger_is_answered);
    return 0;
}
