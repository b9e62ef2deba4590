#include "client-proxy/writeback/discard.h"

#include <sodium.h>

#include "client-proxy/writeback/resolve.h"
#include "client-proxy/writeback/view.h"

/* A name that a dropped op touched. */
struct name {
	struct spot spot;
	uint64_t occupant; /* before the first op on it */
};

/* What is left to do once the ops are gone. */
struct aftermath {
	GHashTable *names; /* struct name, by the slot that it had */
	GArray *nodes;	   /* inos */
};

static void name_free(void *name)
{
	g_free(((struct name *)name)->spot.name);
	g_free(name);
}

static void note_name(struct log *log, struct aftermath *aftermath, const struct spot *spot)
{
	struct slot *slot = spot->folder ? log_slot(log, spot->folder, spot->name) : NULL;
	if (!slot)
		return;
	const struct op *first = slot->ops.head->data;
	struct name name = {spot_copy(spot->folder, spot->name),
			    spot_equal(&first->to, spot) ? first->victim : first->ino};
	g_hash_table_insert(aftermath->names, slot, g_memdup2(&name, sizeof name));
	/* The folder shows the desktop's mtime again. */
	struct inode *folder = inodes_find(log->parts.inodes, spot->folder);
	if (folder)
		folder->touched = 0;
}

static void note_op(struct log *log, struct aftermath *aftermath, const struct op *op)
{
	note_name(log, aftermath, &op->from);
	note_name(log, aftermath, &op->to);
	g_array_append_val(aftermath->nodes, op->ino);
	if (op->victim)
		g_array_append_val(aftermath->nodes, op->victim);
}

/* Makes each op that arrives at the name expect what is now there. None may replace more than it did. */
static unsigned repair_name(struct log *log, const struct name *name)
{
	unsigned copies = 0;
	uint64_t occupant = name->occupant;
	const GList *passed = NULL;
	for (const struct slot *slot; (slot = log_slot(log, name->spot.folder, name->spot.name));) {
		const GList *next = passed ? passed->next : slot->ops.head;
		if (!next)
			break;
		struct op *op = next->data;
		bool arrives = spot_equal(&op->to, &name->spot);
		if (!arrives || op->victim == occupant) {
			occupant = arrives ? op->ino : 0;
			passed = next;
		} else if (occupant) {
			copies += spot_equal(&chain_last(op)->to, &name->spot);
			resolve_divert(log, op);
		} else {
			log_detach(log, op);
			op->victim = 0;
			log_attach(log, op);
			log_save(log, op);
		}
	}
	return copies;
}

/* The nearest folder at or above `folder` that both the mount and the desktop have. */
static uint64_t settled_folder(const struct log *log, uint64_t folder)
{
	while (folder && folder != ROOT_INO) {
		struct spot spot;
		g_free(view_path(log, folder, VIEW_ALL, &spot));
		g_free(spot.name);
		if (spot.folder && mirror_parent(log->db, folder))
			return folder;
		folder = spot.folder;
	}
	return ROOT_INO;
}

/* Files that passed through a new folder which is now dropped go by way of a temporary name instead. */
static void reroute(struct log *log, uint64_t folder)
{
	for (const struct party *party; (party = log_party(log, folder)) && party->slots.head;) {
		const struct slot *slot = party->slots.head->data;
		uint64_t detour = settled_folder(log, chain_last(slot->ops.tail->data)->to.folder);
		g_autofree char *name = g_strdup_printf("stagefs-moving-%08x%08x", randombytes_random(),
							randombytes_random());
		g_autoptr(GList) ops = g_list_copy(slot->ops.head);
		struct spot old = spot_copy(folder, slot->spot.name);
		for (const GList *each = ops; each; each = each->next) {
			struct op *op = each->data;
			log_detach(log, op);
			spot_set(spot_equal(&op->to, &old) ? &op->to : &op->from, detour, name);
			log_attach(log, op);
			log_save(log, op);
			log_announce(log, op);
		}
		g_free(old.name);
	}
}

static void restore_node(struct log *log, uint64_t ino)
{
	struct inode *inode = inodes_find(log->parts.inodes, ino);
	if (!inode)
		return;
	inode->forced &= inode->opens || log_party(log, ino);
	g_autofree char *path = view_path(log, ino, VIEW_ALL, NULL);
	if (path)
		log_note_name(log, ino);
}

unsigned discard_apply(struct log *log, const struct discard_plan *plan)
{
	g_autoptr(GHashTable) names = g_hash_table_new_full(NULL, NULL, NULL, name_free);
	g_autoptr(GArray) nodes = g_array_new(false, false, sizeof(uint64_t));
	g_autoptr(GArray) new_folders = g_array_new(false, false, sizeof(uint64_t));
	g_autoptr(GList) displaced = g_hash_table_get_keys(plan->displaced);
	struct aftermath aftermath = {names, nodes};
	for (unsigned i = 0; i < plan->ops->len; i++)
		note_op(log, &aftermath, plan->ops->pdata[i]);
	for (const GList *each = displaced; each; each = each->next)
		note_op(log, &aftermath, each->data);

	for (unsigned i = 0; i < plan->ops->len; i++) {
		struct op *op = plan->ops->pdata[i];
		if (op->kind == CHANGE_CREATE && S_ISDIR(op->mode))
			g_array_append_val(new_folders, op->ino);
		log_announce(log, op);
		log_drop(log, op);
	}

	unsigned copies = g_list_length(displaced);
	for (const GList *each = displaced; each; each = each->next)
		resolve_divert(log, each->data);
	g_autoptr(GList) touched = g_hash_table_get_values(names);
	for (const GList *each = touched; each; each = each->next)
		copies += repair_name(log, each->data);
	for (unsigned i = 0; i < new_folders->len; i++)
		reroute(log, g_array_index(new_folders, uint64_t, i));
	for (unsigned i = 0; i < nodes->len; i++)
		restore_node(log, g_array_index(nodes, uint64_t, i));
	log_rewind(log);
	return copies;
}
