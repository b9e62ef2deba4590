#include "predict/working_set.h"

#include "predict/history.h"
#include "predict/shadow.h"

enum { LRU_WITHOUT_SCANS, PLAIN_LRU, SHORT_MEMORY, LONG_MEMORY, SHADOWS };

static const struct {
	unsigned window_percent;
	double memory; /* a fetch's weight falls to 1/e while so many times the room is fetched; 0 for LRU */
} SHAPES[SHADOWS] = {
	[LRU_WITHOUT_SCANS] = {100, 0},
	[PLAIN_LRU] = {100, 0},
	[SHORT_MEMORY] = {25, 4},
	[LONG_MEMORY] = {0, 32},
};

enum {
	FILES_MAX = HISTORY_FILES_MAX * 3 / 2,
	SECOND_CHANCES = 8, /* files of the working set that are passed over to find one to forget */
	DEFICIT_MAX = 2,    /* times the room. It bounds how long an old lead hides a change of work. */
	FIXED_POINT = 4096, /* a frequency of 1, as it is stored */
};

#define SCAN_WEIGHT 0.125 /* of a fetch by a scan, beside any other */
#define WEIGHT_MAX 1e100

struct file {
	uint64_t id; /* first, as it is the key */
	int64_t last_use;
	GList link;
	uint8_t held_by; /* a bit for each shadow cache that had the file when it was last opened */
	bool is_open;	 /* and that open has not been scored yet */
	struct shadow_entry entries[SHADOWS];
};

struct working_set {
	GHashTable *files;
	GQueue by_age; /* oldest first */
	struct shadow shadows[SHADOWS];
	/* What a fetch adds to a frequency now. Raising it ages all earlier fetches at no cost. */
	double weights[SHADOWS];
	uint64_t deficits[SHADOWS]; /* how much more each has missed than the best */
	uint64_t room, fetched;
	unsigned leader;
	bool may_switch;
	void (*evicted)(void *context, uint64_t id);
	void *context;
};

static unsigned leader_of(const struct working_set *set)
{
	return set->may_switch ? set->leader : LRU_WITHOUT_SCANS;
}

static void on_evicted(void *context, const struct shadow *shadow, uint64_t id)
{
	struct working_set *set = context;
	if (shadow == &set->shadows[leader_of(set)])
		set->evicted(set->context, id);
}

static struct file *find(const struct working_set *set, uint64_t id)
{
	return g_hash_table_lookup(set->files, &id);
}

static void remove_from_shadows(struct working_set *set, struct file *file)
{
	for (unsigned i = 0; i < SHADOWS; i++)
		shadow_remove(&set->shadows[i], &file->entries[i]);
}

void working_set_forget(struct working_set *set, uint64_t id)
{
	struct file *file = find(set, id);
	if (!file)
		return;
	remove_from_shadows(set, file);
	g_queue_unlink(&set->by_age, &file->link);
	g_hash_table_remove(set->files, file);
}

/* Spares the working set if it can, so that a scan of any length does not push that out. */
static void forget_oldest(struct working_set *set)
{
	const struct file *oldest = g_queue_peek_head(&set->by_age);
	for (unsigned i = 0; i < SECOND_CHANCES && oldest->entries[leader_of(set)].node; i++) {
		g_queue_push_tail_link(&set->by_age, g_queue_pop_head_link(&set->by_age));
		oldest = g_queue_peek_head(&set->by_age);
	}
	working_set_forget(set, oldest->id);
}

static struct file *touch(struct working_set *set, uint64_t id)
{
	struct file *file = find(set, id);
	if (file) {
		g_queue_unlink(&set->by_age, &file->link);
	} else {
		if (set->by_age.length == FILES_MAX)
			forget_oldest(set);
		file = g_new0(struct file, 1);
		file->id = id;
		file->link.data = file;
		for (unsigned i = 0; i < SHADOWS; i++)
			file->entries[i].id = id;
		g_hash_table_add(set->files, file);
	}
	g_queue_push_tail_link(&set->by_age, &file->link);
	return file;
}

bool working_set_opened(struct working_set *set, const struct file_use *use)
{
	struct file *file = touch(set, use->id);
	file->last_use = use->time;
	file->is_open = true;
	file->held_by = 0;
	for (unsigned i = 0; i < SHADOWS; i++)
		file->held_by |= (file->entries[i].node != NULL) << i;
	shadow_use(&set->shadows[PLAIN_LRU], &file->entries[PLAIN_LRU], use->cost, true);
	/* A scan may use free room, and is the first to lose it. */
	if (!use->in_scan || !file->entries[LRU_WITHOUT_SCANS].node)
		shadow_use(&set->shadows[LRU_WITHOUT_SCANS], &file->entries[LRU_WITHOUT_SCANS], use->cost,
			   !use->in_scan);
	return !(file->held_by & 1 << PLAIN_LRU) && file->entries[PLAIN_LRU].node;
}

void working_set_recall(struct working_set *set, const struct file_use *use)
{
	struct file *file = touch(set, use->id);
	file->last_use = use->time;
	for (unsigned i = 0; i < SHADOWS; i++) {
		if (SHAPES[i].memory && file->entries[i].frequency == 0)
			shadow_count(&file->entries[i], set->weights[i] * SCAN_WEIGHT);
		shadow_use(&set->shadows[i], &file->entries[i], use->cost, !use->in_scan);
	}
}

static void age_frequencies(struct working_set *set, unsigned shadow, double rooms_fetched)
{
	double *weight = &set->weights[shadow];
	*weight *= 1 + rooms_fetched / SHAPES[shadow].memory;
	if (*weight < WEIGHT_MAX)
		return;
	for (GList *each = set->by_age.head; each; each = each->next)
		((struct file *)each->data)->entries[shadow].frequency /= *weight;
	*weight = 1;
}

/* Returns the shadow cache that has missed least. */
static unsigned score(struct working_set *set, unsigned held_by, uint32_t cost)
{
	unsigned best = 0;
	for (unsigned i = 0; i < SHADOWS; i++) {
		set->deficits[i] += held_by & 1 << i ? 0 : cost;
		best = set->deficits[i] < set->deficits[best] ? i : best;
	}
	uint64_t least = set->deficits[best];
	for (unsigned i = 0; i < SHADOWS; i++)
		set->deficits[i] = MIN(set->deficits[i] - least, DEFICIT_MAX * set->room);
	set->fetched += cost;
	return best;
}

/*
 * A switch restages part of the room, so a challenger needs a lead in proportion to the room. Plain LRU is
 * the fallback: it needs only a small lead, well under 1% of all that was fetched.
 */
static unsigned choose_leader(const struct working_set *set, unsigned best)
{
	uint64_t deficit = set->deficits[set->leader];
	if (deficit > set->room / (best == LRU_WITHOUT_SCANS ? 16 : 2))
		return best;
	if (deficit > set->deficits[PLAIN_LRU] + MIN(set->room / 16, set->fetched / 256))
		return PLAIN_LRU;
	return set->leader;
}

bool working_set_fetched(struct working_set *set, const struct file_use *use)
{
	struct file *file = find(set, use->id);
	if (!file || !file->is_open || use->cost > set->room)
		return false;
	file->is_open = false;
	double weight = use->in_scan ? SCAN_WEIGHT : 1;
	for (unsigned i = 0; i < SHADOWS; i++) {
		if (!SHAPES[i].memory)
			continue;
		/* It competes before this fetch is counted. Otherwise each file of a loop would evict the
		 * next. */
		shadow_use(&set->shadows[i], &file->entries[i], use->cost, !use->in_scan);
		shadow_count(&file->entries[i], weight * set->weights[i]);
		age_frequencies(set, i, weight * use->cost / (double)set->room);
	}
	unsigned before = leader_of(set);
	set->leader = choose_leader(set, score(set, file->held_by, use->cost));
	return leader_of(set) != before;
}

int64_t working_set_last_use(const struct working_set *set, uint64_t id)
{
	const struct file *file = find(set, id);
	return file ? file->last_use : 0;
}

bool working_set_has(const struct working_set *set, uint64_t id)
{
	const struct file *file = find(set, id);
	return file && file->entries[leader_of(set)].node;
}

bool working_set_excludes_scans(const struct working_set *set)
{
	return leader_of(set) == LRU_WITHOUT_SCANS;
}

GArray *working_set_list(const struct working_set *set)
{
	GArray *ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	shadow_list(&set->shadows[leader_of(set)], ids);
	return ids;
}

void working_set_allow_switching(struct working_set *set, bool allowed)
{
	set->may_switch = allowed;
}

void working_set_resize(struct working_set *set, uint64_t room)
{
	set->room = room;
	for (unsigned i = 0; i < SHADOWS; i++)
		shadow_resize(&set->shadows[i], room);
}

void working_set_clear(struct working_set *set)
{
	for (GList *each = set->by_age.head; each; each = each->next) {
		struct file *file = each->data;
		remove_from_shadows(set, file);
		file->last_use = 0;
	}
}

void working_set_write(const struct working_set *set, GByteArray *out)
{
	wire_put_u8(out, set->leader);
	wire_put_u64(out, set->fetched);
	for (unsigned i = 0; i < SHADOWS; i++)
		wire_put_u64(out, set->deficits[i]);
	for (const GList *each = set->by_age.head; each; each = each->next) {
		const struct file *file = each->data;
		wire_put_u64(out, file->id);
		for (unsigned i = SHORT_MEMORY; i < SHADOWS; i++) {
			double stored = file->entries[i].frequency / set->weights[i] * FIXED_POINT;
			wire_put_u32(out, (uint32_t)MIN(stored, UINT32_MAX));
		}
	}
}

void working_set_read(struct working_set *set, struct reader *in)
{
	set->leader = wire_get_u8(in) % SHADOWS;
	set->fetched = wire_get_u64(in);
	for (unsigned i = 0; i < SHADOWS; i++)
		set->deficits[i] = wire_get_u64(in);
	while (wire_more(in)) {
		struct file *file = touch(set, wire_get_u64(in));
		for (unsigned i = SHORT_MEMORY; i < SHADOWS; i++)
			file->entries[i].frequency = (double)wire_get_u32(in) / FIXED_POINT;
	}
}

struct working_set *working_set_new(void (*evicted)(void *context, uint64_t id), void *context)
{
	struct working_set *set = g_new0(struct working_set, 1);
	set->files = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	set->evicted = evicted;
	set->context = context;
	for (unsigned i = 0; i < SHADOWS; i++) {
		shadow_init(&set->shadows[i], SHAPES[i].window_percent, on_evicted, set);
		set->weights[i] = 1;
	}
	return set;
}

void working_set_free(struct working_set *set)
{
	for (unsigned i = 0; i < SHADOWS; i++)
		shadow_destroy(&set->shadows[i]);
	g_hash_table_unref(set->files);
	g_free(set);
}
