#include "pump/apply/recover.h"

#include <string.h>

#include "pump/apply/apply.h"
#include "pump/apply/edit.h"

/* How long after the logbook's last sign of life a timestamp can still be our own work. */
#define SLACK_AFTER_KILL SECOND
#define SLACK_AFTER_POWER_CUT (5 * SECOND)
#define COARSEST_STEP (2 * SECOND)
#define TICK (10 * MILLISECOND)

enum { NOT_BEGUN = -ENOTRECOVERABLE };

struct evidence {
	bool power_cut; /* so marks, results and the export may each have lost their latest writes */
	int64_t last_active;
	bool interrupted;
	bool marked;
	struct result found; /* as marked */
};

/*
 * A call that the pump stopped waiting for may have stamped the file when it was answered. A stamp from the
 * time in between is somebody else's.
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

static bool holds_subject(const struct scene *scene, const struct evidence *evidence, const struct spot *spot)
{
	uint64_t id = evidence->marked ? evidence->found.subject.id : scene->subject.id;
	return spot->found.attr.id &&
	       (spot->found.attr.id == id || !volume_has_lasting_ids(&spot->found.volume));
}

/* True if the subject is as the change expected it, or has been changed by nobody but us. */
static bool may_redo(const struct scene *scene, const struct evidence *evidence)
{
	const struct attr *attr = &scene->from.found.attr;
	if (!holds_subject(scene, evidence, &scene->from))
		return false;
	return scene_finds(&scene->from, &scene->subject) ||
	       (untouched_since(evidence, attr) &&
		(evidence->marked || attr->ctime > scene->intent->queued - TICK));
}

static int redo_attributes(struct scene *scene, const struct spot *spot)
{
	auto_io pin = scene_pin(scene, spot);
	return pin < 0 ? pin : edit_set_attributes(scene->change, pin, &spot->found.attr);
}

static int finish_store(struct scene *scene, const struct evidence *evidence)
{
	const struct change *change = scene->change;
	const struct payload *payload = scene->intent->payload;
	const struct attr *attr = &scene->from.found.attr;
	if (!may_redo(scene, evidence) || !S_ISREG(attr->mode) || payload->error ||
	    payload->size != change->data_size)
		return NOT_BEGUN;
	if (evidence->marked && attr->size != evidence->found.subject.size &&
	    !edit_explains(scene, &scene->from))
		return NOT_BEGUN;
	return edit_store(scene, &scene->from);
}

static int finish_file(struct scene *scene, const struct evidence *evidence)
{
	struct spot *to = &scene->to;
	const struct attr *attr = &to->found.attr, *made = &evidence->found.subject;
	if (!scene->intent->payload->records)
		return made->id == attr->id && made->size == attr->size && made->mtime == attr->mtime
			       ? 0
			       : NOT_BEGUN;
	if ((!evidence->power_cut && attr->size != scene->change->size) || !untouched_since(evidence, attr) ||
	    !edit_explains(scene, to))
		return NOT_BEGUN;
	return evidence->power_cut ? edit_store(scene, to) : 0;
}

static int finish_create(struct scene *scene, const struct evidence *evidence)
{
	const struct change *change = scene->change;
	const struct inode *found = &scene->to.found;
	if (!found->attr.id || (found->attr.mode ^ change->mode) & S_IFMT ||
	    scene_finds(&scene->to, &scene->victim) ||
	    (volume_has_lasting_ids(&found->volume) && found->attr.id == scene->victim.id))
		return NOT_BEGUN;
	if (S_ISREG(change->mode))
		return finish_file(scene, evidence);
	bool is_new = found->attr.ctime > scene->intent->queued - TICK;
	if (!(evidence->marked || (evidence->power_cut && is_new)) ||
	    strcmp(found->attr.target, S_ISLNK(change->mode) ? change->target : "") != 0)
		return NOT_BEGUN;
	if (!edit_can_set_attributes(&found->volume, change->mode))
		return 0;
	auto_io pin = scene_pin(scene, &scene->to);
	return pin < 0 ? pin : edit_set_attributes(change, pin, NULL);
}

/* A result vouches for the content, so it must not be given for a file that has been edited since. */
static bool has_same_content(const struct scene *scene, const struct evidence *evidence,
			     const struct attr *attr)
{
	const struct attr *before = &evidence->found.subject;
	bool dated = scene->change->kind == CHANGE_SETATTR && attr->mtime == scene->change->mtime;
	return !evidence->marked || S_ISDIR(attr->mode) ||
	       (attr->size == before->size && (attr->mtime == before->mtime || dated));
}

static int finish(struct scene *scene, const struct evidence *evidence)
{
	uint8_t kind = scene->change->kind;
	bool left = !holds_subject(scene, evidence, &scene->from);
	const struct attr *there = &scene->to.found.attr;
	bool arrived = holds_subject(scene, evidence, &scene->to) && untouched_since(evidence, there) &&
		       has_same_content(scene, evidence, there);
	if (kind == CHANGE_CREATE)
		return finish_create(scene, evidence);
	if (!evidence->marked && !evidence->power_cut)
		return NOT_BEGUN;
	if (kind == CHANGE_STORE)
		return finish_store(scene, evidence);
	if (kind == CHANGE_SETATTR)
		return may_redo(scene, evidence) && has_same_content(scene, evidence, &scene->from.found.attr)
			       ? redo_attributes(scene, &scene->from)
			       : NOT_BEGUN;
	bool done = kind == CHANGE_LINK	    ? arrived
		    : kind == CHANGE_RENAME ? left && arrived
					    : left && evidence->marked;
	return done ? 0 : NOT_BEGUN;
}

/* Puts back what the change found when it began, so that it concludes as it would have. */
static int conclude(struct scene *scene, const struct evidence *evidence)
{
	uint8_t kind = scene->change->kind;
	if (kind == CHANGE_REMOVE)
		scene->from.found.attr = evidence->found.subject;
	else if (kind == CHANGE_RENAME)
		scene->from.found.attr = scene->to.found.attr;
	scene->to.found.attr = evidence->found.victim;
	io_discard(&scene->from.pin);
	io_discard(&scene->to.pin);
	/* Unless others have changed a folder since, its present time is the change's own doing. */
	if (is_own_stamp(evidence, scene->from.parent.attr.ctime, SLACK_AFTER_KILL))
		scene->from.parent.attr.mtime = evidence->found.from_folder.mtime;
	if (is_own_stamp(evidence, scene->to.parent.attr.ctime, SLACK_AFTER_KILL))
		scene->to.parent.attr.mtime = evidence->found.to_folder.mtime;
	return scene_conclude(scene);
}

static int recover_intent(struct workshop *shop, const struct intent *intent, struct evidence *evidence)
{
	g_autoptr(GBytes) mark = logbook_marked(shop->logbook, intent);
	evidence->marked = mark;
	evidence->found = result_from(mark);
	struct scene scene;
	names_lock(shop->names);
	int error = scene_open(&scene, shop, intent);
	if (intent->change.kind == CHANGE_CREATE && scene.to.folder >= 0 && !scene_lend_folders(&scene))
		temporary_remove(&scene);
	scene.forced = true; /* it may have got as far as taking away the write permission */
	if (!error)
		error = finish(&scene, evidence);
	if (!error)
		error = conclude(&scene, evidence);
	if (error && scene_is_interrupted(&scene))
		error = -VOLUME_UNAVAILABLE;
	scene_close(&scene);
	names_unlock(shop->names);
	return error;
}

static void sync_where(struct workshop *shop, const char *path)
{
	struct export *export = names_export(shop->names);
	struct inode folder, inode;
	const char *name;
	auto_io fd = export_open_parent(export, path, &folder, &name);
	if (fd < 0)
		return;
	dirty_add(&shop->dirty, fd, ".", &folder);
	if (!export_stat(export, folder.volume, fd, name, path, &inode) &&
	    !(inode.attr.flags & ATTR_MOUNT_POINT))
		dirty_add(&shop->dirty, fd, name, &inode);
}

/* A mark from after the interruption is that of a recovery which was cut short in turn. */
static struct evidence evidence_for(struct logbook *logbook, const struct intent *intent,
				    const struct evidence *general)
{
	if (!intent->interrupted)
		return *general;
	return (struct evidence){.power_cut = intent->in_doubt || general->power_cut,
				 .last_active = MAX(intent->interrupted, logbook_marked_at(logbook, intent)),
				 .interrupted = true};
}

static int recover_intents(struct workshop *shop, GPtrArray *intents)
{
	struct evidence general = {.power_cut = logbook_in_doubt(shop->logbook),
				   .last_active = logbook_last_active(shop->logbook)};
	bool reached = true; /* after a kill, only the first without a result can have been begun */
	for (guint i = 0; i < intents->len; i++) {
		struct intent *intent = intents->pdata[i];
		struct evidence evidence = evidence_for(shop->logbook, intent, &general);
		g_autoptr(GBytes) result =
			evidence.power_cut ? NULL : logbook_result(shop->logbook, intent->change.id);
		int error = result			     ? 0
			    : reached || intent->interrupted ? recover_intent(shop, intent, &evidence)
							     : NOT_BEGUN;
		if (error == -EHOSTDOWN || logbook_error(shop->logbook))
			return error == -EHOSTDOWN ? error : logbook_error(shop->logbook);
		reached &= result || evidence.power_cut || intent->interrupted;
		if (logbook_marked_at(shop->logbook, intent) > evidence.last_active)
			evidence.last_active = clock_wall();
		if (error == -VOLUME_UNAVAILABLE)
			logbook_set_interrupted(shop->logbook, intent, evidence.last_active,
						evidence.power_cut);
		else if (error)
			logbook_withdraw(shop->logbook, intent);
		if (error) {
			g_clear_pointer(&intent->payload, payload_free); /* its file may yet be needed */
			continue;
		}
		logbook_set_interrupted(shop->logbook, intent, 0, false);
		sync_where(shop, intent->change.from.path);
		sync_where(shop, intent->change.to.path);
	}
	return 0;
}

int recover_logbook(struct workshop *shop)
{
	g_autoptr(GPtrArray) intents = logbook_intents(shop->logbook);
	if (!intents->len && !logbook_in_doubt(shop->logbook))
		return logbook_error(shop->logbook);
	scene_repay_loans(shop);
	int error = recover_intents(shop, intents);
	int sync_error = dirty_sync(&shop->dirty);
	if (error || sync_error)
		return error ? error : sync_error;
	logbook_retire(shop->logbook);
	logbook_set_doubt(shop->logbook, false);
	error = logbook_sync(shop->logbook);
	for (guint i = 0; !error && i < intents->len; i++)
		g_clear_pointer(&((struct intent *)intents->pdata[i])->payload, payload_discard);
	return error;
}
