/*
 * kheap: a heap for kernels. MIT OR Apache-2.0.
 * Generated from c-lib/src by `cargo xtask api`; see docs/c.md.
 *
 * There is one heap, which starts empty: give it memory with kheap_add_region or kheap_add_map.
 * Any CPU or thread may call any function. No function sets errno.
 */

#ifndef KHEAP_H
#define KHEAP_H

#include <stddef.h>

/**
 * CPUs with a number below this have caches of their own.
 */
#define KHEAP_MAX_CPUS 32

/**
 * The size of a page, in bytes.
 */
#define KHEAP_PAGE_SIZE 4096

/**
 * An argument makes no sense.
 */
#define KHEAP_ERROR_INVALID -1

/**
 * The memory map has no usable page, or too few.
 */
#define KHEAP_ERROR_TOO_SMALL -2

/**
 * The memory overlaps some that the heap has already.
 */
#define KHEAP_ERROR_OVERLAP -3

/**
 * The offset is not a multiple of a page, or a range does not fit in the address space.
 */
#define KHEAP_ERROR_BAD_ADDRESS -4

/**
 * The memory map has over 16,384 entries.
 */
#define KHEAP_ERROR_TOO_MANY_ENTRIES -5

/**
 * The frames are free already, or were never handed out.
 */
#define KHEAP_ERROR_NOT_ALLOCATED -6

/**
 * The run has another length.
 */
#define KHEAP_ERROR_WRONG_COUNT -7

/**
 * The run has other owners too.
 */
#define KHEAP_ERROR_SHARED -8

/**
 * The run has as many owners as can be counted.
 */
#define KHEAP_ERROR_TOO_MANY_OWNERS -9

/**
 * Memory that is free now. E820 and Multiboot give it the same number.
 */
#define KHEAP_USABLE 1

/**
 * Memory that is never the heap's. Any kind that has no name here means the same.
 */
#define KHEAP_RESERVED 2

/**
 * Memory that is in use until kheap_reclaim_boot_memory.
 */
#define KHEAP_RECLAIMABLE 256

/**
 * The state of the heap. Sizes are in bytes.
 */
typedef struct kheap_stats {
  /**
   * All regions together.
   */
  size_t total;
  /**
   * Live blocks with their headers, and allocated pages and frames.
   */
  size_t used;
  /**
   * Freed blocks that wait in caches.
   */
  size_t cached;
  /**
   * The rest, less the heap's own metadata and what it loses to rounding.
   */
  size_t free;
  /**
   * The highest that `used` has been, to within the CPUs' caches.
   */
  size_t peak;
  /**
   * The largest size that kheap_malloc is sure to serve now. It may be more after kheap_flush.
   */
  size_t largest;
  /**
   * How many requests there was no memory for.
   */
  size_t refusals;
} kheap_stats;

/**
 * A physical address, or a size of physical memory. It has 64 bits on every CPU.
 */
typedef unsigned long long kheap_physical;

/**
 * What a run of frames must be like. A member that is 0 asks for nothing.
 */
typedef struct kheap_frame_options {
  /**
   * Every byte is below this address. Only a limit of 1 MiB or less gets memory below 1 MiB.
   */
  kheap_physical below;
  /**
   * The run starts at this address.
   */
  kheap_physical at;
  /**
   * The physical address is a multiple of this, which is a power of two.
   */
  size_t alignment;
  /**
   * The frames are filled with zeros.
   */
  int zeroed;
} kheap_frame_options;

/**
 * What the heap needs from a kernel. Any member may be NULL.
 */
typedef struct kheap_hooks {
  /**
   * Turns interrupts off on the running CPU, and returns their earlier state.
   */
  size_t (*disable_interrupts)(void);
  /**
   * Puts back the state that disable_interrupts returned.
   */
  void (*restore_interrupts)(size_t state);
  /**
   * The number of the running CPU, which no other running CPU may have. With a number below
   * KHEAP_MAX_CPUS, most calls take no lock. Without this hook, every call takes one.
   *
   * Each such CPU then keeps up to 2 MiB of what it frees in a cache of its own. Unless you also
   * call kheap_set_cpu_hooks, no other CPU can have that memory: a request may be refused
   * although it is free, and a test that allocates every page finds some missing. In that case,
   * call kheap_flush on a CPU before it goes idle or offline, or, to lose no page to any CPU that
   * runs no task, whenever a task leaves the CPU.
   */
  size_t (*cpu_id)(void);
  /**
   * Told of a bad free or a damaged heap. If it returns, the CPU traps.
   */
  void (*fatal)(const char *message);
} kheap_hooks;

/**
 * Has every other running CPU call `work(argument)`, and returns when all of them have done so.
 * `work` takes a few steps, and may be called from an interrupt handler. Several CPUs may be in
 * this hook at once, so one that waits must still answer the others.
 */
typedef void (*kheap_on_other_cpus)(void (*work)(void *argument), void *argument);

/**
 * Returns whether the caller may wait for other CPUs now. Return 0 while interrupts are off: the
 * caller may hold a lock that another CPU spins on, and that CPU would never answer.
 */
typedef int (*kheap_may_wait)(void);

/**
 * Frees what the kernel can spare for a request of `size` bytes at a multiple of `alignment`.
 * Returns whether it has freed anything.
 */
typedef int (*kheap_oom_hook)(size_t size, size_t alignment);

/**
 * One range of a physical memory map.
 */
typedef struct kheap_map_entry {
  /**
   * Its first byte.
   */
  kheap_physical start;
  /**
   * Its length in bytes. A range that would wrap round ends at the highest address.
   */
  kheap_physical size;
  /**
   * KHEAP_USABLE, KHEAP_RESERVED or KHEAP_RECLAIMABLE.
   */
  unsigned int kind;
} kheap_map_entry;

/**
 * Takes the next piece of a report: `length` bytes of text, with no 0 after them. `context` is what
 * the caller gave. The heap's lock is not held, so it may call the heap. NULL drops the text.
 */
typedef void (*kheap_writer)(void *context, const char *text, size_t length);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * Gives the heap the `size` bytes at `start`, at any alignment. May be called many times. They
 * serve blocks and pages, but not frames, since their physical address is not known.
 *
 * Returns 0, or -1 and changes nothing if the region is NULL or too small, wraps round the address
 * space or overlaps an earlier one.
 *
 * # Safety
 *
 * The memory must be writable, and left to the heap for good.
 */
int kheap_add_region(void *start, size_t size);

/**
 * Allocates `count` pages in a row, at an address that is a multiple of `alignment`.
 *
 * Returns NULL if `count` is 0, `alignment` is not a power of two or there is no such run.
 */
void *kheap_alloc_pages(size_t count, size_t alignment);

/**
 * Frees a run of `count` pages from kheap_alloc_pages.
 *
 * Returns 0, or -1 and changes nothing if no such run is allocated, as on a second free.
 *
 * # Safety
 *
 * A run that starts at `start` must be the caller's, and must not be used once it is freed.
 */
int kheap_free_pages(void *start, size_t count);

/**
 * Reads the state of the heap.
 */
struct kheap_stats kheap_get_stats(void);

/**
 * Checks every invariant of the heap, in time that grows with its size. Returns 0, or -1 if the
 * heap is damaged.
 */
int kheap_validate(void);

/**
 * Gives back the free blocks and frames that the running CPU has cached, so that other CPUs can have
 * them.
 */
void kheap_flush(void);

/**
 * As kheap_flush, and the other CPUs give back theirs through the hooks of kheap_set_cpu_hooks.
 */
void kheap_flush_all(void);

/**
 * Says in words what a KHEAP_ERROR_ code means. The text is constant, and never NULL.
 */
const char *kheap_error_text(int code);

/**
 * Allocates a run of `count` frames from the memory of kheap_add_map, and returns its physical
 * address. The run has one owner. `options` may be NULL.
 *
 * Returns 0, which is never a frame of the heap, if there is no such run, `count` is 0, the
 * alignment is not a power of two, or `at` is not aligned.
 */
kheap_physical kheap_alloc_frames(size_t count, const struct kheap_frame_options *options);

/**
 * Frees a run of `count` frames that has one owner, on any CPU.
 *
 * Returns 0, or a KHEAP_ERROR_ code and changes nothing, as on a second free.
 *
 * # Safety
 *
 * A run that starts at `start` must be the caller's, and must not be used once it is freed.
 */
int kheap_free_frames(kheap_physical start, size_t count);

/**
 * Frees the `count` frames at `start`, whichever runs they came in. What is left of a run on either
 * side is a run of its own.
 *
 * Returns 0, or a KHEAP_ERROR_ code and frees none, as it does if one of them is free or shared.
 *
 * # Safety
 *
 * Those of the frames that are allocated must be the caller's, and must not be used once freed.
 */
int kheap_free_frame_range(kheap_physical start, size_t count);

/**
 * Makes two runs of a run of `count` frames: its `first` frames, and the rest. They are then freed
 * or shared apart.
 *
 * Returns 0, or a KHEAP_ERROR_ code and changes nothing.
 *
 * # Safety
 *
 * A run that starts at `start` must be the caller's.
 */
int kheap_split_frames(kheap_physical start, size_t count, size_t first);

/**
 * Gives a run of `count` frames one more owner, as a fork does for copy on write.
 *
 * Returns how many owners it has now, at most 65,535, or a KHEAP_ERROR_ code and changes nothing.
 */
int kheap_share_frames(kheap_physical start, size_t count);

/**
 * Takes one owner from a run of `count` frames. The last one frees it.
 *
 * Returns how many owners are left, or a KHEAP_ERROR_ code and changes nothing.
 *
 * # Safety
 *
 * The caller must be an owner of a run that starts at `start`, and must not use it afterwards.
 */
int kheap_release_frames(kheap_physical start, size_t count);

/**
 * Returns how many owners the run at `start` has, or KHEAP_ERROR_NOT_ALLOCATED.
 *
 * An owner that reads 1 is the only one, so it need not copy the run to write to it.
 */
int kheap_frame_owners(kheap_physical start);

/**
 * How many frames from 1 MiB up are free, with those in the caches of all CPUs. It takes no lock,
 * so the figure may be a moment old. The free bytes between blocks count too, although only their
 * whole pages can become frames.
 */
size_t kheap_available_frames(void);

/**
 * The physical address of a byte in a frame, a page or a block, or 0 if it is not in the memory of
 * kheap_add_map.
 */
kheap_physical kheap_physical_address(const void *pointer);

/**
 * Where the byte at a physical address is mapped, or NULL if its frame is not the heap's.
 */
void *kheap_frame_pointer(kheap_physical address);

/**
 * Gives a hardened library its secret, which should be 64 random bits. Call it first.
 *
 * Returns 0, or -1 and changes nothing if the library is not hardened, has a secret already, or has
 * been used too much to take one.
 *
 * # Safety
 *
 * No other call of the heap may run at the same time.
 */
int kheap_set_secret(unsigned long long secret);

/**
 * Installs a copy of `hooks`. Interrupt handlers may call the heap once it has both hooks for
 * interrupts.
 *
 * Returns 0, or -1 and changes nothing if `hooks` is NULL or has just one of those two.
 *
 * # Safety
 *
 * No other call of the heap may run at the same time. Between disable_interrupts and
 * restore_interrupts the caller must stay on its CPU, and nothing else on it may call the heap. With
 * cpu_id but without those two, that must hold all through each call. No hook may call the heap.
 */
int kheap_set_hooks(const struct kheap_hooks *hooks);

/**
 * Lets the heap win back the caches of other CPUs before it refuses a request, and in
 * kheap_flush_all. It calls `on_other_cpus` with no lock held, and only if `may_wait` has just said
 * yes. Two NULLs remove the hooks.
 *
 * Returns 0, or -1 and changes nothing if just one of the two is NULL.
 *
 * # Safety
 *
 * No other call of the heap may run at the same time. To call `work` is to call the heap, so an
 * interrupt handler that does so needs the hooks for interrupts.
 */
int kheap_set_cpu_hooks(kheap_on_other_cpus on_other_cpus, kheap_may_wait may_wait);

/**
 * Sets a function that is called before a request is refused, so that the kernel can drop caches of
 * its own. If it has freed something, the request is tried again, and the hook is called again
 * for as long as it frees memory. So it may drop one page at a time. NULL removes it.
 *
 * It runs with no lock of the heap held, and with interrupts as the caller had them. It may call
 * the heap. While it runs, other requests with its CPU's number are refused without it; without
 * cpu_id, all CPUs have the same number.
 *
 * # Safety
 *
 * No other call of the heap may run at the same time.
 */
void kheap_set_oom_hook(kheap_oom_hook hook);

/**
 * Allocates `size` bytes, aligned to 16, or returns NULL. A size of 0 gives a block of its own.
 */
void *kheap_malloc(size_t size);

/**
 * Allocates `count` times `size` zeroed bytes, or returns NULL, as it does if that overflows.
 */
void *kheap_calloc(size_t count, size_t size);

/**
 * Allocates `size` bytes at a multiple of `alignment`, or returns NULL, as it does if `alignment`
 * is not a power of two. The block takes `alignment` more bytes; kheap_alloc_pages takes none.
 */
void *kheap_aligned_alloc(size_t alignment, size_t size);

/**
 * Resizes a block, in place where it can, and keeps its contents and alignment.
 *
 * A NULL `block` allocates. Otherwise a size of 0 frees, and returns NULL. Shrinking never fails.
 * If growing fails, it returns NULL and the block stays as it was.
 *
 * # Safety
 *
 * `block` must be NULL or live.
 */
void *kheap_realloc(void *block, size_t size);

/**
 * Frees a block. NULL does nothing.
 *
 * # Safety
 *
 * `block` must be NULL or live.
 */
void kheap_free(void *block);

/**
 * How many bytes of a block may be used: at least what was asked for, and 0 for NULL.
 *
 * # Safety
 *
 * `block` must be NULL or live.
 */
size_t kheap_usable_size(const void *block);

/**
 * Gives the heap the usable memory of a map with `count` entries, for frames, pages and blocks
 * alike. The physical address p is mapped at `offset` + p. May be called again with other memory.
 *
 * Entries may come in any order, and may touch, overlap or be empty. Where they overlap, the less
 * usable kind wins. So add a reserved entry for the kernel's image, and one for all that is not
 * mapped. What is left is rounded inwards to pages, and frame 0 is left out.
 *
 * Returns 0, or a KHEAP_ERROR_ code and adds nothing.
 *
 * # Safety
 *
 * The usable memory must be mapped, writable, and left to the heap for good. `entries` itself must
 * not lie in it.
 */
int kheap_add_map(size_t offset, const struct kheap_map_entry *entries, size_t count);

/**
 * Gives the heap the memory that kheap_add_map was told is reclaimable.
 *
 * Returns 0, or KHEAP_ERROR_OVERLAP if a range has been added in another way since. All the others
 * are added.
 *
 * # Safety
 *
 * Nothing may use that memory any more, and it must be as the usable memory of kheap_add_map.
 */
int kheap_reclaim_boot_memory(void);

/**
 * Writes a table of where the heap's memory is, and why the last request was refused.
 *
 * No report allocates, and each line of one ends in a newline.
 */
void kheap_write_stats(kheap_writer write, void *context);

/**
 * As kheap_write_stats, but it never waits, so a panic handler may call it. Returns 0, or -1 if the
 * heap's lock is held. It then writes a line that says so.
 */
int kheap_try_write_stats(kheap_writer write, void *context);

/**
 * Writes a line or two that say what is at `address`, which may be any number. It never waits or
 * faults, so a fault handler may call it. A block of kheap_malloc starts at its header here.
 */
void kheap_describe(const void *address, kheap_writer write, void *context);

/**
 * Writes the size classes, in the format of Linux's /proc/slabinfo.
 */
void kheap_write_slabinfo(kheap_writer write, void *context);

/**
 * Writes the free blocks of each zone and order, in the format of Linux's /proc/buddyinfo.
 */
void kheap_write_buddyinfo(kheap_writer write, void *context);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* KHEAP_H */
