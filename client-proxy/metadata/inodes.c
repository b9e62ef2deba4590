#include "client-proxy/metadata/inodes.h"

#include "client-proxy/metadata/mirror.h"
#include "common/base/clock.h"

#define SETTLING_TIME (80 * MILLISECOND)
enum { RUN = 64 };
#define PAGED UINT32_C(0x80000000)
#define SEEN UINT32_C(0x40000000)
#define COUNT_MAX (SEEN - 1)

/*
 * Lookup counts of RUN consecutive inos. Inos are allocated in order, so a million fit in a few megabytes.
 * The top bits of a count are the flags PAGED and SEEN.
 */
struct ino_run {
	uint64_t first;
	unsigned known;
	uint32_t counts[RUN];
};

struct inodes {
	GHashTable *runs, *in_use;
};

struct inodes *inodes_new(void)
{
	struct inodes *inodes = g_new(struct inodes, 1);
	inodes->runs = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	inodes->in_use = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	inodes_remember(inodes, ROOT_INO);
	return inodes;
}

void inodes_free(struct inodes *inodes)
{
	g_hash_table_unref(inodes->runs);
	g_hash_table_unref(inodes->in_use);
	g_free(inodes);
}

static struct ino_run *find_run(const struct inodes *inodes, uint64_t ino)
{
	return g_hash_table_lookup(inodes->runs, &(uint64_t){ino - ino % RUN});
}

void inodes_remember_unseen(struct inodes *inodes, uint64_t ino)
{
	struct ino_run *run = find_run(inodes, ino);
	if (!run) {
		run = g_new0(struct ino_run, 1);
		run->first = ino - ino % RUN;
		g_hash_table_add(inodes->runs, run);
	}
	uint32_t *count = &run->counts[ino % RUN];
	run->known += !*count;
	*count += (*count & COUNT_MAX) < COUNT_MAX;
}

void inodes_remember(struct inodes *inodes, uint64_t ino)
{
	inodes_remember_unseen(inodes, ino);
	find_run(inodes, ino)->counts[ino % RUN] |= SEEN;
}

bool inodes_forget(struct inodes *inodes, uint64_t ino, uint64_t count)
{
	struct ino_run *run = find_run(inodes, ino);
	if (!run || !run->counts[ino % RUN])
		return false;
	if ((run->counts[ino % RUN] & COUNT_MAX) > count) {
		run->counts[ino % RUN] -= count;
		return false;
	}
	run->counts[ino % RUN] = 0;
	if (!--run->known)
		g_hash_table_remove(inodes->runs, run);
	struct inode *inode = inodes_find(inodes, ino);
	if (inode)
		inodes_free_if_unused(inodes, inode);
	return true;
}

bool inodes_is_known(const struct inodes *inodes, uint64_t ino)
{
	const struct ino_run *run = find_run(inodes, ino);
	return run && run->counts[ino % RUN];
}

bool inodes_is_seen(const struct inodes *inodes, uint64_t ino)
{
	const struct ino_run *run = find_run(inodes, ino);
	return run && run->counts[ino % RUN] & SEEN;
}

void inodes_mark_paged(struct inodes *inodes, uint64_t ino)
{
	struct ino_run *run = find_run(inodes, ino);
	if (run && run->counts[ino % RUN])
		run->counts[ino % RUN] |= PAGED;
}

GArray *inodes_paged(const struct inodes *inodes)
{
	GArray *inos = g_array_new(false, false, sizeof(uint64_t));
	GHashTableIter each;
	struct ino_run *run;
	for (g_hash_table_iter_init(&each, inodes->runs); g_hash_table_iter_next(&each, (void **)&run, NULL);)
		for (int i = 0; i < RUN; i++)
			if (run->counts[i] & PAGED)
				g_array_append_vals(inos, &(uint64_t){run->first + i}, 1);
	return inos;
}

struct inode *inodes_find(const struct inodes *inodes, uint64_t ino)
{
	return g_hash_table_lookup(inodes->in_use, &ino);
}

struct inode *inodes_use(struct inodes *inodes, uint64_t ino)
{
	struct inode *inode = inodes_find(inodes, ino);
	if (!inode) {
		inode = g_new0(struct inode, 1);
		inode->ino = ino;
		g_hash_table_add(inodes->in_use, inode);
	}
	return inode;
}

void inodes_free_if_unused(struct inodes *inodes, struct inode *inode)
{
	bool has_state =
		(inode->touched || inode->unlinked || inode->forced || inode->longest > inode->shown) &&
		inodes_is_known(inodes, inode->ino);
	if (!inode->opens && !inode->purges && !has_state)
		g_hash_table_remove(inodes->in_use, inode);
}

bool inodes_must_hide_size(const struct inodes *inodes, uint64_t ino, uint64_t size)
{
	const struct inode *inode = inodes_find(inodes, ino);
	return inode && inode->opens && inode->purges && size != inode->shown;
}

static void set_shown(struct inode *inode, uint64_t size)
{
	inode->shown = size;
	inode->longest = MAX(inode->longest, size);
	inode->longest_lately = MAX(inode->longest_lately, size);
}

uint64_t inodes_show_size(struct inodes *inodes, uint64_t ino, uint64_t size)
{
	struct inode *inode = inodes_find(inodes, ino);
	if (!inode)
		return size;
	if (inodes_must_hide_size(inodes, ino, size))
		size = inode->shown;
	if (inode->opens && size < inode->shown)
		inode->shrunk_at = clock_now();
	set_shown(inode, size);
	return size;
}

int64_t inodes_until_settled(const struct inodes *inodes, uint64_t ino)
{
	const struct inode *inode = inodes_find(inodes, ino);
	return inode && inode->shrunk_at ? MAX(inode->shrunk_at + SETTLING_TIME - clock_now(), 0) : 0;
}

void inodes_note_shrink(struct inodes *inodes, uint64_t ino)
{
	struct inode *inode = inodes_is_known(inodes, ino) ? inodes_use(inodes, ino) : NULL;
	if (inode)
		inode->longest = UINT64_MAX;
}

void inodes_truncate(struct inodes *inodes, uint64_t ino, uint64_t size)
{
	struct inode *inode = inodes_find(inodes, ino);
	if (!inode)
		return;
	inode->longest = 0;
	set_shown(inode, size);
}

void inodes_extend(struct inodes *inodes, uint64_t ino, uint64_t size)
{
	struct inode *inode = inodes_find(inodes, ino);
	if (inode)
		set_shown(inode, MAX(inode->shown, size));
}

GList *inodes_in_use(const struct inodes *inodes)
{
	return g_hash_table_get_keys(inodes->in_use);
}
