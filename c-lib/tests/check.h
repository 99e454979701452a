/* What the tests share. Those that need no C library also run as kernels, on board.c. */
#include <stddef.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)

#if __STDC_HOSTED__
#include <stdio.h>
#include <stdlib.h>
#else
int putchar(int character);
_Noreturn void exit(int status);
#endif

static inline void print(const char *text) {
    while (*text) putchar(*text++);
}

static inline void print_number(size_t number) {
    if (number >= 10) print_number(number / 10);
    putchar((int)('0' + number % 10));
}

static inline _Noreturn void fail(const char *file, size_t line, const char *condition) {
    print(file);
    print(":");
    print_number(line);
    print(": failed: ");
    print(condition);
    print("\n");
    exit(1);
}

/* Like assert, but NDEBUG cannot remove it. */
#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
