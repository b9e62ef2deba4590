#include "predict/shadow.h"

enum { VICTIMS_MAX = 4096 }; /* that one file may push out of the main part; it bounds the time of a use */

static int compare_frequencies(const void *a, const void *b, G_GNUC_UNUSED void *unused)
{
	const struct shadow_entry *first = a, *second = b;
	if (first->frequency != second->frequency)
		return first->frequency < second->frequency ? -1 : 1;
	return (first->id > second->id) - (first->id < second->id);
}

static struct shadow_entry *first_of(GSequence *part)
{
	return g_sequence_is_empty(part) ? NULL : g_sequence_get(g_sequence_get_begin_iter(part));
}

void shadow_remove(struct shadow *shadow, struct shadow_entry *entry)
{
	if (!entry->node)
		return;
	g_sequence_remove(g_steal_pointer(&entry->node));
	shadow->used -= entry->cost;
	shadow->window_used -= entry->in_window ? entry->cost : 0;
	entry->in_window = false;
}

static void evict(struct shadow *shadow, struct shadow_entry *entry)
{
	shadow_remove(shadow, entry);
	shadow->evicted(shadow->context, shadow, entry->id);
}

/* Compares expected bytes hit, so that a large file has to be worth all the small ones that it displaces. */
static bool deserves_room(const struct shadow *shadow, const struct shadow_entry *entry)
{
	double worth = entry->frequency * entry->cost;
	GSequenceIter *at = g_sequence_get_begin_iter(shadow->main);
	uint64_t used = shadow->used + entry->cost;
	for (unsigned count = 0; used > shadow->room; count++, at = g_sequence_iter_next(at)) {
		if (g_sequence_iter_is_end(at) || count == VICTIMS_MAX)
			return false;
		const struct shadow_entry *victim = g_sequence_get(at);
		worth -= victim->frequency * victim->cost;
		if (worth <= 0 || victim->frequency >= entry->frequency)
			return false;
		used -= victim->cost;
	}
	return true;
}

static void offer_to_main(struct shadow *shadow, struct shadow_entry *entry)
{
	if (!deserves_room(shadow, entry)) {
		evict(shadow, entry);
		return;
	}
	while (shadow->used + entry->cost > shadow->room)
		evict(shadow, first_of(shadow->main));
	entry->node = g_sequence_insert_sorted(shadow->main, entry, compare_frequencies, NULL);
	shadow->used += entry->cost;
}

static uint64_t window_room(const struct shadow *shadow)
{
	return shadow->room * shadow->window_percent / 100;
}

static void trim(struct shadow *shadow)
{
	while (shadow->window_used > window_room(shadow)) {
		struct shadow_entry *oldest = first_of(shadow->window);
		shadow_remove(shadow, oldest);
		if (shadow->window_percent == 100)
			evict(shadow, oldest);
		else
			offer_to_main(shadow, oldest);
	}
	while (shadow->used > shadow->room)
		evict(shadow, first_of(shadow->main));
}

void shadow_use(struct shadow *shadow, struct shadow_entry *entry, uint32_t cost, bool use_window)
{
	if (entry->node && entry->cost == cost && !entry->in_window)
		return;
	shadow_remove(shadow, entry);
	entry->cost = cost;
	if (!use_window || cost > window_room(shadow)) {
		offer_to_main(shadow, entry);
		return;
	}
	entry->node = g_sequence_append(shadow->window, entry);
	entry->in_window = true;
	shadow->used += cost;
	shadow->window_used += cost;
	trim(shadow);
}

void shadow_count(struct shadow_entry *entry, double weight)
{
	entry->frequency += weight;
	if (entry->node && !entry->in_window)
		g_sequence_sort_changed(entry->node, compare_frequencies, NULL);
}

void shadow_resize(struct shadow *shadow, uint64_t room)
{
	shadow->room = room;
	trim(shadow);
}

static void list_part(GSequence *part, GArray *ids)
{
	for (GSequenceIter *at = g_sequence_get_end_iter(part); !g_sequence_iter_is_begin(at);) {
		const struct shadow_entry *entry = g_sequence_get(at = g_sequence_iter_prev(at));
		g_array_append_vals(ids, &entry->id, 1);
	}
}

void shadow_list(const struct shadow *shadow, GArray *ids)
{
	list_part(shadow->window, ids);
	list_part(shadow->main, ids);
}

void shadow_init(struct shadow *shadow, unsigned window_percent,
		 void (*evicted)(void *context, const struct shadow *shadow, uint64_t id), void *context)
{
	*shadow = (struct shadow){.window = g_sequence_new(NULL),
				  .main = g_sequence_new(NULL),
				  .window_percent = window_percent,
				  .evicted = evicted,
				  .context = context};
}

void shadow_destroy(struct shadow *shadow)
{
	g_sequence_free(shadow->window);
	g_sequence_free(shadow->main);
}
