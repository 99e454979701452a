/* SQLite with kheap as its only allocator, through a workload that also runs the heap dry. */
#include <sqlite3.h>
#include <string.h>

#include "check.h"
#include "kheap.h"

static unsigned char memory[12 * MIB];
static unsigned long calls, refusals;

static void *counted(void *block) {
    calls++;
    refusals += !block;
    return block;
}

static void *allocate(int size) { return counted(kheap_malloc((size_t)size)); }
static void *resize(void *block, int size) { return counted(kheap_realloc(block, (size_t)size)); }
static int size_of(void *block) { return (int)kheap_usable_size(block); }
static int round_up(int size) { return (size + 15) & ~15; }
static int start(void *region) { return kheap_add_region(region, sizeof memory); }
static void stop(void *region) { (void)region; }

static sqlite3 *db;

static int attempt(const char *sql) {
    return sqlite3_exec(db, sql, NULL, NULL, NULL);
}

static void run(const char *sql) {
    if (attempt(sql) != SQLITE_OK) {
        fprintf(stderr, "%s\n%s\n", sql, sqlite3_errmsg(db));
        exit(1);
    }
}

/* Whether the first value that a query returns reads `expected`. */
static int answers(const char *sql, const char *expected) {
    sqlite3_stmt *query;
    CHECK(sqlite3_prepare_v2(db, sql, -1, &query, NULL) == SQLITE_OK);
    CHECK(sqlite3_step(query) == SQLITE_ROW);
    const char *answer = (const char *)sqlite3_column_text(query, 0);
    int same = answer && strcmp(answer, expected) == 0;
    if (!same) fprintf(stderr, "%s: %s\n", sql, answer ? answer : "NULL");
    sqlite3_finalize(query);
    return same;
}

/* Every row's text follows from its key, so that a changed byte shows. */
#define TEXT_OF_ID "printf('%d:%.*c', id, 1 + id % 300, char(97 + id % 26))"

static void check_the_rows(void) {
    CHECK(answers("SELECT count(*) FROM rows WHERE text = " TEXT_OF_ID, "8000"));
    CHECK(answers("PRAGMA integrity_check", "ok"));
    CHECK(kheap_validate() == 0);
}

/* Fills the heap with rows of `size` bytes until SQLite is refused, and throws them away. */
static void run_dry(int size) {
    char insert[80];
    snprintf(insert, sizeof insert, "INSERT INTO filler VALUES (zeroblob(%d))", size);
    unsigned long earlier = refusals;
    int status, rows = 0;
    run("BEGIN; CREATE TABLE filler (data)");
    while ((status = attempt(insert)) == SQLITE_OK) rows++;
    CHECK((status == SQLITE_NOMEM || status == SQLITE_IOERR) && refusals > earlier && rows > 0);
    CHECK(kheap_validate() == 0);
    printf("out of memory after %d rows of %d bytes\n", rows, size);
    /* SQLite may or may not have rolled back by itself. */
    if (!sqlite3_get_autocommit(db)) run("ROLLBACK");
    check_the_rows();
}

int main(void) {
    sqlite3_mem_methods methods = {allocate, kheap_free, resize, size_of, round_up, start, stop, memory};
    CHECK(sqlite3_config(SQLITE_CONFIG_MALLOC, &methods) == SQLITE_OK);
    /* Without its own pool for small blocks, SQLite sends those to kheap too. */
    CHECK(sqlite3_config(SQLITE_CONFIG_LOOKASIDE, 0, 0) == SQLITE_OK);
    CHECK(sqlite3_open(":memory:", &db) == SQLITE_OK);

    run("PRAGMA temp_store = MEMORY;"
        "CREATE TABLE rows (id INTEGER PRIMARY KEY, text TEXT);"
        "CREATE INDEX by_text ON rows (text);"
        "WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < 12000)"
        "  INSERT INTO rows SELECT id, hex(id) FROM ids;"
        "DELETE FROM rows WHERE id % 3 = 0;"
        "UPDATE rows SET text = " TEXT_OF_ID ";"
        "VACUUM");
    check_the_rows();
    /* One string that grows by realloc to over a megabyte. */
    CHECK(answers("SELECT length(group_concat(text, '')) = sum(length(text)) FROM rows", "1"));

    run_dry(200);
    run_dry(5000);
    run_dry(300000);
    CHECK(attempt("SELECT randomblob(100000000)") == SQLITE_NOMEM);
    run("REINDEX; VACUUM");
    check_the_rows();

    CHECK(sqlite3_close(db) == SQLITE_OK && sqlite3_shutdown() == SQLITE_OK);
    kheap_stats stats = kheap_get_stats();
    CHECK(stats.peak > sizeof memory / 10 * 9);
    CHECK(stats.used == 0 && kheap_validate() == 0);
    printf("SQLite %s: %lu requests, %lu refused, peak %zu of %zu bytes, integrity ok, %zu leaked\n",
           sqlite3_libversion(), calls, refusals, stats.peak, stats.total, stats.used);
    return 0;
}
