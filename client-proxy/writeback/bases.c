#include "client-proxy/writeback/bases.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"
#include "common/base/units.h"

#define KEEP_DELAY (5 * SECOND) /* after a base's last use */
#define KEEP_DELAY_WHILE_OPEN (2 * MINUTE)
#define BLIND_SNAPSHOT_MAX (256 * MIB) /* a larger file is copied only if its rewrite has begun like it */
#define GUESS_BY_SIZE_MIN MIB
#define GUESS_PAUSE (10 * SECOND) /* after several bad guesses in a row, as when many new files are made */
enum { BAD_GUESSES_MAX = 3, SIBLINGS_MAX = 256, LATER_OPS_MAX = 16 };

/* A file that gave up a name, or lost its content, by a change that has been sent. */
struct former_file {
	uint64_t ino; /* 0 in a free slot */
	struct dir_entry entry;
	uint64_t change;
	struct base kept; /* its `id` is 0 if the pump was not asked to keep it */
	bool is_snapshot;
	int64_t used;
};

struct bases {
	struct oplog *log;
	struct former_file former[KEPT_BASES_MAX]; /* a ring */
	unsigned next;
	struct timer expiry;
	unsigned bad_guesses;
	int64_t last_guess;
};

static void forget(struct bases *bases, struct former_file *former)
{
	struct link *link = bases->log->parts.link;
	if (former->kept.id && link_is_up(link)) {
		GByteArray *message = tunnel_message(MSG_RELEASE, 0);
		wire_put_u64(message, former->kept.id);
		link_send(link, LANE_LOG, message);
	}
	g_free(former->entry.name);
	*former = (struct former_file){0};
}

static bool is_open(const struct oplog *log, uint64_t ino)
{
	const struct inode *inode = inodes_find(log->parts.inodes, ino);
	return inode && inode->opens;
}

static bool has_data_to_come(const struct oplog *log, uint64_t ino, const struct op *after)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	for (const GList *each = node_ops ? node_ops->ops.tail : NULL; each && each->data != after;
	     each = each->prev) {
		const struct op *op = each->data;
		if (op->extents && op->state == OP_WAITING)
			return true;
	}
	return false;
}

static bool is_wanted(const struct oplog *log, const struct former_file *former)
{
	uint64_t heir = former->is_snapshot
				? former->ino
				: view_child(log, former->entry.folder, former->entry.name, VIEW_ALL);
	return clock_now() - former->used < (is_open(log, heir) ? KEEP_DELAY_WHILE_OPEN : KEEP_DELAY) ||
	       has_data_to_come(log, heir, NULL);
}

static void expire(void *context)
{
	struct bases *bases = context;
	for (struct former_file *former = bases->former; former < bases->former + KEPT_BASES_MAX; former++) {
		if (former->ino && is_wanted(bases->log, former))
			timer_within(&bases->expiry, bases->log->parts.loop, SECOND, expire, bases);
		else
			forget(bases, former);
	}
}

static bool is_large_file(const struct oplog *log, uint64_t ino, struct attr *attr)
{
	return ino && mirror_attr(log->db, ino, attr) && attr->id && S_ISREG(attr->mode) &&
	       attr->size >= DELTA_MIN && !(attr->flags & ATTR_UNREADABLE) && mirror_parent(log->db, ino);
}

static struct former_file *add_former(struct bases *bases, const struct op *op, uint64_t ino,
				      const struct dir_entry *entry)
{
	struct former_file *former = &bases->former[bases->next++ % KEPT_BASES_MAX];
	forget(bases, former);
	*former = (struct former_file){ino, dir_entry_copy(entry->folder, entry->name), op->id,
				       .used = clock_now()};
	timer_within(&bases->expiry, bases->log->parts.loop, KEEP_DELAY, expire, bases);
	return former;
}

static void ask_to_keep(struct bases *bases, struct former_file *former, const struct attr *attr,
			bool as_snapshot)
{
	g_autofree char *path = view_path(bases->log, former->ino, VIEW_SENT, NULL);
	if (!path || strlen(path) >= PATH_LENGTH_MAX)
		return;
	uint64_t handle;
	randombytes_buf(&handle, sizeof handle);
	former->kept = (struct base){former->ino, handle | 2, attr->size, attr->mtime, true};
	former->is_snapshot = as_snapshot;
	GByteArray *message = tunnel_message(MSG_KEEP_BASE, 0);
	keep_base_put(message, &(struct keep_base){path, attr->id, former->kept.id, as_snapshot});
	link_send(bases->log->parts.link, LANE_LOG, message);
}

/* Whether the op cuts the file short, and what was cut off may yet be written again. */
static bool needs_snapshot(const struct op *op, const struct attr *old, bool is_similar)
{
	const struct op *before = op_before(op, IN_SUBJECT);
	return op->extents->size + DELTA_MIN <= old->size && !(before && before->extents) &&
	       (is_similar || old->size <= BLIND_SNAPSHOT_MAX);
}

void bases_before_change(struct bases *bases, const struct op *op, bool is_similar)
{
	const struct oplog *log = bases->log;
	struct attr attr;
	if (!S_ISREG(op->mode) || !link_has_feature(log->parts.link, FEATURE_DELTAS))
		return;
	bool goes_on = is_open(log, op->ino) || has_data_to_come(log, op->ino, op);
	if (op->from.folder && is_large_file(log, op->ino, &attr)) {
		struct former_file *former = add_former(bases, op, op->ino, &op->from);
		if (op->kind == CHANGE_REMOVE)
			ask_to_keep(bases, former, &attr, false);
	}
	if (goes_on && op->kind != CHANGE_EXCHANGE && is_large_file(log, op->victim, &attr))
		ask_to_keep(bases, add_former(bases, op, op->victim, &op->to), &attr, false);
	if (goes_on && op->kind == CHANGE_STORE && is_large_file(log, op->ino, &attr) &&
	    needs_snapshot(op, &attr, is_similar))
		ask_to_keep(bases, add_former(bases, op, op->ino, &(struct dir_entry){0}), &attr, true);
}

/* The `age`-th newest. */
static struct former_file *former_at(struct bases *bases, unsigned age)
{
	return &bases->former[(bases->next - 1 - age) % KEPT_BASES_MAX];
}

/* A snapshot serves only the later pieces of the rewrite that it was made for. */
static struct former_file *find_kept(struct bases *bases, const struct op *op, uint64_t ino)
{
	for (unsigned age = 0; age < KEPT_BASES_MAX; age++) {
		struct former_file *former = former_at(bases, age);
		if (former->ino == ino && former->kept.id &&
		    (!former->is_snapshot || (op->ino == ino && op->extents->keep)))
			return former;
	}
	return NULL;
}

/* Whether an op on `ino` will reach the pump before `op`: any such op, or else the one with that `id`. */
static bool is_preceded(const struct oplog *log, const struct op *op, bool is_next, uint64_t ino, uint64_t id)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	for (const GList *each = node_ops ? node_ops->ops.head : NULL; each && each->data != op;
	     each = each->next) {
		const struct op *other = each->data;
		bool goes_first = other->state == OP_SENT || (!is_next && other->seq < op->seq);
		if (goes_first && (!id || other->id == id))
			return true;
	}
	return false;
}

int bases_locate(struct bases *bases, const struct op *op, bool is_next, uint64_t ino, struct base *base)
{
	const struct oplog *log = bases->log;
	struct former_file *former = find_kept(bases, op, ino);
	if (is_preceded(log, op, is_next, ino, former ? former->change : 0))
		return -EAGAIN;
	if (former) {
		former->used = clock_now();
		*base = former->kept;
		return 0;
	}
	struct attr attr;
	if (!mirror_attr(log->db, ino, &attr) || !attr.id || !mirror_parent(log->db, ino))
		return -ENOENT;
	*base = (struct base){ino, attr.id, attr.size, attr.mtime, false};
	return 0;
}

char *bases_path(struct bases *bases, const struct base *base)
{
	for (unsigned age = 0; base->is_kept && age < KEPT_BASES_MAX; age++)
		if (former_at(bases, age)->kept.id == base->id)
			return g_strdup("");
	char *path = base->is_kept ? NULL : view_path(bases->log, base->ino, VIEW_SENT, NULL);
	if (path && strlen(path) >= PATH_LENGTH_MAX)
		g_clear_pointer(&path, g_free);
	return path;
}

struct choosing {
	struct bases *bases;
	const struct op *op;
	struct base_choice choice;
	uint64_t size;			/* of the op's file, as the mount shows it */
	uint64_t nearest, nearest_miss; /* the sibling that is nearest in size, and by how much it misses */
};

/* Returns whether `ino` is among the choices now. A change that is on its way may make it large enough. */
static bool propose(struct choosing *choosing, uint64_t ino)
{
	struct base_choice *choice = &choosing->choice;
	const struct oplog *log = choosing->bases->log;
	struct attr attr;
	for (unsigned i = 0; i < choice->count; i++)
		if (choice->inos[i] == ino)
			return true;
	bool is_fit = ino && choice->count < BASES_MAX &&
		      (find_kept(choosing->bases, choosing->op, ino) || is_large_file(log, ino, &attr) ||
		       (is_preceded(log, choosing->op, false, ino, 0) && view_attr(log, ino, &attr) &&
			S_ISREG(attr.mode) && attr.size >= DELTA_MIN));
	if (is_fit)
		choice->inos[choice->count++] = ino;
	return is_fit;
}

/*
 * Returns whether it found a file that the op's file replaces. One that was only renamed away does not count,
 * since the same temporary name may serve for the saves of many files.
 */
static bool propose_by_name(struct choosing *choosing, const struct dir_entry *entry)
{
	if (!entry->folder)
		return false;
	uint64_t own = choosing->op->ino;
	uint64_t holder = view_child(choosing->bases->log, entry->folder, entry->name, VIEW_SENT);
	bool found = holder != own && propose(choosing, holder);
	for (unsigned age = 0; !found && age < KEPT_BASES_MAX; age++) {
		const struct former_file *former = former_at(choosing->bases, age);
		if (former->ino != own && dir_entry_equal(&former->entry, entry) &&
		    propose(choosing, former->ino))
			return former->kept.id;
	}
	return found;
}

/* A temporary name is mostly the file's own with something added, as in `.notes.Xa3f9c` or `notes.tmp`. */
static bool guess_by_name(struct choosing *choosing, const struct dir_entry *entry)
{
	size_t prefix = MIN(strspn(entry->name, ".#~_"), 2);
	for (size_t skip = 0; skip <= prefix; skip++) {
		g_autofree char *name = g_strdup(entry->name + skip);
		for (size_t end = strlen(name); end; end--) {
			if (g_ascii_isalnum(name[end]) || (!skip && !name[end]))
				continue;
			name[end] = '\0';
			if (propose(choosing,
				    view_child(choosing->bases->log, entry->folder, name, VIEW_SENT)))
				return true;
		}
	}
	return false;
}

/* A program that makes a new version mostly reads the old one first. */
static void guess_by_reads(struct choosing *choosing)
{
	const struct oplog *log = choosing->bases->log;
	const struct op *op = choosing->op;
	struct attr attr;
	for (unsigned age = 0; age < READ_FILES_KEPT; age++) {
		uint64_t ino = log->saves.read_files[age];
		if (ino != op->ino && is_large_file(log, ino, &attr) && attr.size >= op->extents->bytes / 2 &&
		    (attr.size / 2 <= choosing->size || is_open(log, op->ino)) && propose(choosing, ino))
			return;
	}
}

static bool compare_sibling(void *context, const struct sized_entry *entry)
{
	struct choosing *choosing = context;
	uint64_t miss = MAX(entry->size, choosing->size) - MIN(entry->size, choosing->size);
	if (S_ISREG(entry->mode) && miss < choosing->nearest_miss && entry->ino != choosing->op->ino &&
	    !saves_is_new(&choosing->bases->log->saves, entry->ino)) {
		choosing->nearest = entry->ino;
		choosing->nearest_miss = miss;
	}
	return true;
}

static void guess_by_size(struct choosing *choosing, uint64_t folder)
{
	choosing->nearest_miss = choosing->size / 64;
	mirror_each_after(choosing->bases->log->db, folder, "", SIBLINGS_MAX, compare_sibling, choosing);
	propose(choosing, choosing->nearest);
}

static void guess(struct choosing *choosing, const struct dir_entry *entry)
{
	const struct op *op = choosing->op;
	bool is_new = op->kind == CHANGE_CREATE || saves_is_new(&choosing->bases->log->saves, op->ino);
	if (is_new && guess_by_name(choosing, entry))
		return;
	const struct bases *bases = choosing->bases;
	if (bases->bad_guesses >= BAD_GUESSES_MAX && clock_now() - bases->last_guess < GUESS_PAUSE)
		return;
	unsigned count = choosing->choice.count;
	guess_by_reads(choosing);
	if (is_new && op->extents->bytes >= GUESS_BY_SIZE_MIN)
		guess_by_size(choosing, entry->folder);
	choosing->choice.is_guess = choosing->choice.count > count;
}

void bases_note_guess(struct bases *bases, bool was_good)
{
	bases->bad_guesses = was_good ? 0 : bases->bad_guesses + 1;
	bases->last_guess = clock_now();
}

/* Whether the op overwrites or cuts off much of what its file had. */
static bool rewrites(const struct oplog *log, const struct op *op)
{
	struct attr attr;
	if (op->kind != CHANGE_STORE)
		return false;
	uint64_t old_size = mirror_attr(log->db, op->ino, &attr) ? attr.size : 0;
	for (const struct op *before = op; (before = op_before(before, IN_SUBJECT));) {
		if (before->extents) {
			old_size = before->extents->size;
			break;
		}
	}
	return MIN(op->extents->keep, extents_span(op->extents).start) + DELTA_MIN / 2 <= old_size;
}

struct base_choice bases_choose(struct bases *bases, const struct op *op)
{
	const struct oplog *log = bases->log;
	struct attr attr;
	struct choosing choosing = {bases, op, .size = view_attr(log, op->ino, &attr) ? attr.size : 0};
	bool is_known = (rewrites(log, op) || find_kept(bases, op, op->ino)) && propose(&choosing, op->ino);
	struct dir_entry entry = dir_entry_copy(op->to.folder, op->to.name);
	if (!entry.folder)
		g_free(view_path(log, op->ino, VIEW_SENT, &entry));
	is_known |= propose_by_name(&choosing, &entry);
	const struct op *later = op;
	for (int i = 0; i < LATER_OPS_MAX && (later = op_after(later, IN_SUBJECT)); i++)
		is_known |= later->ino == op->ino && propose_by_name(&choosing, &later->to);
	if (!is_known && entry.folder)
		guess(&choosing, &entry);
	g_free(entry.name);
	return choosing.choice;
}

void bases_reset(struct bases *bases)
{
	for (size_t i = 0; i < KEPT_BASES_MAX; i++) {
		bases->former[i].kept.id = 0;
		if (bases->former[i].is_snapshot)
			forget(bases, &bases->former[i]);
	}
}

struct bases *bases_new(struct oplog *log)
{
	struct bases *bases = g_new0(struct bases, 1);
	bases->log = log;
	return bases;
}

void bases_free(struct bases *bases)
{
	timer_stop(&bases->expiry);
	for (size_t i = 0; i < KEPT_BASES_MAX; i++)
		g_free(bases->former[i].entry.name);
	g_free(bases);
}
