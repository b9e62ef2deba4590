#include "pump/apply/recover.h"

#include <string.h>

#include "pump/apply/apply.h"
#include "pump/apply/edit.h"

/* How long after the intent log's last activity a timestamp can still come from our own write. */
#define SLACK_AFTER_KILL SECOND
#define SLACK_AFTER_POWER_CUT (5 * SECOND)
#define COARSEST_STEP (2 * SECOND)
#define TICK (10 * MILLISECOND)

enum { NOT_BEGUN = -ENOTRECOVERABLE, EXCLUDED = -ENOKEY };

struct evidence {
	bool power_cut; /* so marks, results and the export may each have lost their latest writes */
	int64_t last_active;
	bool interrupted;
	bool marked;
	struct result found; /* as marked */
};

/*
 * Whether the pump itself may have caused this ctime. A call that the watchdog abandoned may have stamped the
 * file when it finally returned. A ctime between the interruption and that return is somebody else's.
 */
static bool is_own_stamp(const struct evidence *evidence, int64_t ctime, int64_t slack)
{
	return ctime <= evidence->last_active + slack ||
	       (evidence->interrupted && ctime < INT64_MAX - COARSEST_STEP &&
		watchdog_answered_between(ctime - SLACK_AFTER_KILL, ctime + COARSEST_STEP));
}

static bool untouched_since(const struct evidence *evidence, const struct attr *attr)
{
	int64_t slack = evidence->power_cut ? SLACK_AFTER_POWER_CUT : SLACK_AFTER_KILL;
	return S_ISDIR(attr->mode) || is_own_stamp(evidence, attr->ctime, slack);
}

static bool holds_subject(const struct apply_context *apply, const struct evidence *evidence,
			  const struct change_entry *entry)
{
	uint64_t id = evidence->marked ? evidence->found.subject.id : apply->subject.id;
	return entry->found.attr.id &&
	       (entry->found.attr.id == id || !volume_has_lasting_ids(&entry->found.volume));
}

/* True if the subject is as the change expected it, or has been changed by nobody but us. */
static bool may_redo(const struct apply_context *apply, const struct evidence *evidence)
{
	const struct attr *attr = &apply->from.found.attr;
	if (!holds_subject(apply, evidence, &apply->from))
		return false;
	return change_entry_matches(&apply->from, &apply->subject) ||
	       (untouched_since(evidence, attr) &&
		(evidence->marked || attr->ctime > apply->intent->queued - TICK));
}

/* `before` is NULL for something new. */
static int redo_attributes(struct apply_context *apply, const struct change_entry *entry,
			   const struct attr *before)
{
	auto_io path_fd = apply_context_open_path(apply, entry);
	int error = path_fd < 0 ? path_fd : apply_context_edit_xattrs(apply, entry, path_fd);
	return error ? error : edit_set_attributes(apply->change, path_fd, before);
}

/* A lock may have ended with the interruption, and only the device can tell whether it may write on. */
static int finish_store(struct apply_context *apply, const struct evidence *evidence)
{
	const struct change *change = apply->change;
	const struct payload *payload = apply->intent->payload;
	const struct attr *attr = &apply->from.found.attr;
	if (change->flags & CHANGE_LOCKED || !may_redo(apply, evidence) || !S_ISREG(attr->mode) ||
	    payload->error || payload->size != change->data_size)
		return NOT_BEGUN;
	if (evidence->marked && attr->size != evidence->found.subject.size &&
	    !edit_may_be_half_written(apply, &apply->from))
		return NOT_BEGUN;
	return edit_store(apply, &apply->from);
}

static int finish_file(struct apply_context *apply, const struct evidence *evidence)
{
	struct change_entry *to = &apply->to;
	const struct attr *attr = &to->found.attr, *made = &evidence->found.subject;
	if (!apply->intent->payload->records)
		return made->id == attr->id && made->size == attr->size && made->mtime == attr->mtime
			       ? 0
			       : NOT_BEGUN;
	if ((!evidence->power_cut && attr->size != apply->change->size) || !untouched_since(evidence, attr) ||
	    !edit_may_be_half_written(apply, to))
		return NOT_BEGUN;
	if (!evidence->power_cut)
		return 0;
	int error = edit_store(apply, to);
	bool has_own_xattrs = apply->change->xattrs_size && apply->change->flags & CHANGE_OWN_XATTRS;
	return error || !has_own_xattrs ? error : redo_attributes(apply, to, NULL);
}

static int finish_create(struct apply_context *apply, const struct evidence *evidence)
{
	const struct change *change = apply->change;
	const struct inode_info *found = &apply->to.found;
	if (!found->attr.id || (found->attr.mode ^ change->mode) & S_IFMT ||
	    change_entry_matches(&apply->to, &apply->victim) ||
	    (volume_has_lasting_ids(&found->volume) && found->attr.id == apply->victim.id))
		return NOT_BEGUN;
	if (S_ISREG(change->mode))
		return finish_file(apply, evidence);
	bool is_new = found->attr.ctime > apply->intent->queued - TICK;
	if (!(evidence->marked || (evidence->power_cut && is_new)) ||
	    strcmp(found->attr.target, S_ISLNK(change->mode) ? change->target : "") != 0)
		return NOT_BEGUN;
	return edit_can_set_attributes(&found->volume, change->mode)
		       ? redo_attributes(apply, &apply->to, NULL)
		       : 0;
}

/* A result tells the client that it knows the content, so a file that was edited since must not get one. */
static bool has_same_content(const struct apply_context *apply, const struct evidence *evidence,
			     const struct attr *before, const struct attr *attr)
{
	bool dated = apply->change->kind == CHANGE_SETATTR && attr->mtime == apply->change->mtime;
	return !evidence->marked || S_ISDIR(attr->mode) ||
	       (attr->size == before->size && (attr->mtime == before->mtime || dated));
}

/* Whether the victim of an exchange is where the subject was, and is otherwise as it was. */
static bool victim_arrived(const struct apply_context *apply, const struct evidence *evidence)
{
	const struct attr *there = &apply->from.found.attr;
	uint64_t id = evidence->marked ? evidence->found.victim.id : apply->victim.id;
	return there->id && there->id == id && untouched_since(evidence, there) &&
	       has_same_content(apply, evidence, &evidence->found.victim, there);
}

static int finish(struct apply_context *apply, const struct evidence *evidence)
{
	uint8_t kind = apply->change->kind;
	bool left = !holds_subject(apply, evidence, &apply->from);
	const struct attr *there = &apply->to.found.attr;
	bool arrived = holds_subject(apply, evidence, &apply->to) && untouched_since(evidence, there) &&
		       has_same_content(apply, evidence, &evidence->found.subject, there);
	if (kind == CHANGE_CREATE)
		return finish_create(apply, evidence);
	if (!evidence->marked && !evidence->power_cut)
		return NOT_BEGUN;
	if (kind == CHANGE_STORE)
		return finish_store(apply, evidence);
	if (kind == CHANGE_SETATTR)
		return may_redo(apply, evidence) &&
				       has_same_content(apply, evidence, &evidence->found.subject,
							&apply->from.found.attr)
			       ? redo_attributes(apply, &apply->from, &apply->from.found.attr)
			       : NOT_BEGUN;
	if (kind == CHANGE_EXCHANGE)
		return arrived && victim_arrived(apply, evidence) ? 0 : NOT_BEGUN;
	bool done = kind == CHANGE_LINK	    ? arrived
		    : kind == CHANGE_RENAME ? left && arrived
					    : left && evidence->marked;
	return done ? 0 : NOT_BEGUN;
}

/* Restores the context to what the change found when it began, so that it gives the same result. */
static int conclude(struct apply_context *apply, const struct evidence *evidence)
{
	uint8_t kind = apply->change->kind;
	struct attr victim = kind == CHANGE_EXCHANGE ? apply->from.found.attr : evidence->found.victim;
	if (kind == CHANGE_REMOVE)
		apply->from.found.attr = evidence->found.subject;
	else if (kind == CHANGE_RENAME || kind == CHANGE_EXCHANGE)
		apply->from.found.attr = apply->to.found.attr;
	apply->to.found.attr = victim;
	io_discard(&apply->from.path_fd);
	io_discard(&apply->to.path_fd);
	/* Unless others have changed a folder since, its current mtime comes from this change. */
	if (is_own_stamp(evidence, apply->from.parent.attr.ctime, SLACK_AFTER_KILL))
		apply->from.parent.attr.mtime = evidence->found.from_folder.mtime;
	if (is_own_stamp(evidence, apply->to.parent.attr.ctime, SLACK_AFTER_KILL))
		apply->to.parent.attr.mtime = evidence->found.to_folder.mtime;
	return apply_context_conclude(apply);
}

/* The pump that began the change may have had other exclusions than this one. */
static bool is_excluded(struct device_state *device_state, const struct change *change)
{
	struct export *export = tracker_export(device_state->tracker);
	return (*change->from.path && export_excludes(export, change->from.path)) ||
	       (*change->to.path && export_excludes(export, change->to.path));
}

static int recover_intent(struct device_state *device_state, const struct intent *intent,
			  struct evidence *evidence)
{
	g_autoptr(GBytes) mark = intent_log_marked(device_state->intent_log, intent);
	evidence->marked = mark;
	evidence->found = result_from(mark);
	bool may_be_begun = evidence->marked || evidence->power_cut || intent->change.kind == CHANGE_CREATE;
	if (may_be_begun && is_excluded(device_state, &intent->change))
		return EXCLUDED;
	struct apply_context apply;
	tracker_lock(device_state->tracker);
	int error = apply_context_open(&apply, device_state, intent);
	if (intent->change.kind == CHANGE_CREATE && apply.to.folder >= 0 &&
	    !apply_context_make_folders_writable(&apply))
		temporary_remove(&apply);
	apply.forced = true; /* the change may already have made the file read-only */
	if (!error)
		error = finish(&apply, evidence);
	if (!error)
		error = conclude(&apply, evidence);
	if (error && apply_context_is_interrupted(&apply))
		error = -VOLUME_UNAVAILABLE;
	apply_context_close(&apply);
	tracker_unlock(device_state->tracker);
	return error;
}

static void sync_where(struct device_state *device_state, const char *path)
{
	struct export *export = tracker_export(device_state->tracker);
	struct inode_info folder, inode;
	const char *name;
	auto_io fd = export_open_parent(export, path, &folder, &name);
	if (fd < 0)
		return;
	dirty_add(&device_state->dirty, fd, ".", &folder);
	if (!export_stat(export, folder.volume, fd, name, path, &inode) &&
	    !(inode.attr.flags & ATTR_MOUNT_POINT))
		dirty_add(&device_state->dirty, fd, name, &inode);
}

/* A mark that is later than the interruption comes from a recovery that was itself interrupted. */
static struct evidence evidence_for(struct intent_log *intent_log, const struct intent *intent,
				    const struct evidence *general)
{
	if (!intent->interrupted)
		return *general;
	return (struct evidence){.power_cut = intent->lost_writes || general->power_cut,
				 .last_active =
					 MAX(intent->interrupted, intent_log_marked_at(intent_log, intent)),
				 .interrupted = true};
}

static int recover_intents(struct device_state *device_state, GPtrArray *intents)
{
	struct evidence general = {.power_cut = intent_log_may_have_lost_writes(device_state->intent_log),
				   .last_active = intent_log_last_active(device_state->intent_log)};
	bool reached = true; /* after a kill, only the first without a result can have been begun */
	for (guint i = 0; i < intents->len; i++) {
		struct intent *intent = intents->pdata[i];
		struct evidence evidence = evidence_for(device_state->intent_log, intent, &general);
		g_autoptr(GBytes) result =
			evidence.power_cut ? NULL
					   : intent_log_result(device_state->intent_log, intent->change.id);
		int error = result			     ? 0
			    : reached || intent->interrupted ? recover_intent(device_state, intent, &evidence)
							     : NOT_BEGUN;
		if (error == -EHOSTDOWN || intent_log_error(device_state->intent_log))
			return error == -EHOSTDOWN ? error : intent_log_error(device_state->intent_log);
		reached &= result || evidence.power_cut || intent->interrupted;
		if (intent_log_marked_at(device_state->intent_log, intent) > evidence.last_active)
			evidence.last_active = clock_wall();
		if (error == -VOLUME_UNAVAILABLE || error == EXCLUDED)
			intent_log_set_interrupted(device_state->intent_log, intent, evidence.last_active,
						   evidence.power_cut);
		else if (error)
			intent_log_withdraw(device_state->intent_log, intent);
		if (error) {
			g_clear_pointer(&intent->payload, payload_free); /* its file may yet be needed */
			continue;
		}
		intent_log_set_interrupted(device_state->intent_log, intent, 0, false);
		device_state->dirty.everything |= is_excluded(device_state, &intent->change);
		sync_where(device_state, intent->change.from.path);
		sync_where(device_state, intent->change.to.path);
	}
	return 0;
}

int recover_intent_log(struct device_state *device_state)
{
	g_autoptr(GPtrArray) intents = intent_log_intents(device_state->intent_log);
	if (!intents->len && !intent_log_may_have_lost_writes(device_state->intent_log))
		return intent_log_error(device_state->intent_log);
	apply_context_restore_modes(device_state);
	int error = recover_intents(device_state, intents);
	int sync_error = dirty_sync(&device_state->dirty);
	if (error || sync_error)
		return error ? error : sync_error;
	intent_log_retire(device_state->intent_log);
	intent_log_set_lost_writes(device_state->intent_log, false);
	error = intent_log_sync(device_state->intent_log);
	for (guint i = 0; !error && i < intents->len; i++)
		g_clear_pointer(&((struct intent *)intents->pdata[i])->payload, payload_discard);
	return error;
}
