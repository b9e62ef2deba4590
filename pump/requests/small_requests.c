#include "pump/requests/small_requests.h"

#include "common/base/files.h"

#define HISTORY "history"

enum { HISTORY_FORMAT = 1, WAITING_MOST = 1024, HISTORIES_WAITING_MOST = 8 };

struct errands {
	struct services *services;
	struct peer *peer;
	uint64_t device;
	unsigned waiting, histories_waiting;
	bool freed;
};

struct errand {
	struct errands *errands;
	uint8_t type;
	uint32_t tag;
	GByteArray *record;
	char *path; /* of the folder whose disk is measured */
};

struct errands *errands_new(struct services *services, struct peer *peer, uint64_t device)
{
	struct errands *errands = g_new(struct errands, 1);
	*errands = (struct errands){.services = services, .peer = peer_ref(peer), .device = device};
	return errands;
}

void errands_free(struct errands *errands)
{
	errands->freed = true;
	if (errands->waiting)
		return;
	peer_unref(errands->peer);
	g_free(errands);
}

static void measure(void *context)
{
	struct errand *errand = context;
	struct inode folder;
	struct statfs volume;
	auto_io fd = export_open_folder(errand->errands->services->export, errand->path, &folder);
	if (fd < 0 || io_statfs(fd, &volume))
		volume = (struct statfs){0};
	GByteArray *reply = tunnel_message(MSG_STATFS, errand->tag);
	wire_put_u64(reply, (uint64_t)volume.f_blocks * volume.f_frsize);
	wire_put_u64(reply, (uint64_t)volume.f_bfree * volume.f_frsize);
	wire_put_u64(reply, (uint64_t)volume.f_bavail * volume.f_frsize);
	wire_put_u64(reply, volume.f_files);
	wire_put_u64(reply, volume.f_ffree);
	peer_post(errand->errands->peer, LANE_URGENT, reply);
}

static char *own_history(const struct errands *errands)
{
	g_autofree char *folder = device_folder(errands->services->export, errands->device);
	return g_build_filename(folder, HISTORY, NULL);
}

static void put_history(void *context)
{
	struct errand *errand = context;
	g_autofree char *path = own_history(errand->errands);
	GByteArray *reply = tunnel_message(MSG_HISTORY_PUT, errand->tag);
	wire_put_u32(reply, -save_file(path, errand->record->data, errand->record->len));
	peer_post(errand->errands->peer, LANE_URGENT, reply);
}

struct dated_path {
	int64_t mtime;
	char *path;
};

static int newest_first(const void *a, const void *b)
{
	const struct dated_path *first = a, *second = b;
	return (first->mtime < second->mtime) - (first->mtime > second->mtime);
}

static void send_history(const struct errand *errand, bool last, const void *bytes, size_t size)
{
	GByteArray *reply = tunnel_message(MSG_HISTORY_GET, errand->tag);
	wire_put_u8(reply, last);
	wire_put_bytes(reply, bytes, size);
	peer_post(errand->errands->peer, LANE_BULK, tunnel_pack(reply));
}

static void send_history_at(const struct errand *errand, const char *path)
{
	g_autofree char *record = NULL;
	size_t size;
	if (!g_file_get_contents(path, &record, &size, NULL))
		return;
	struct reader in = wire_reader(record, size);
	wire_require(&in, wire_get_u32(&in) == HISTORY_FORMAT);
	const uint8_t *bytes = wire_get_bytes(&in, HISTORY_MOST, &size);
	if (wire_done(&in))
		send_history(errand, false, bytes, size);
}

static void get_histories(void *context)
{
	struct errand *errand = context;
	const char *state = export_state(errand->errands->services->export);
	g_autofree char *own = own_history(errand->errands);
	g_autoptr(GArray) others = g_array_new(FALSE, FALSE, sizeof(struct dated_path));
	g_autoptr(GDir) listing = g_dir_open(state, 0, NULL);
	for (const char *name; listing && (name = g_dir_read_name(listing));) {
		g_autofree char *path = g_strconcat(state, "/", name, "/" HISTORY, NULL);
		struct stat status;
		if (g_str_equal(path, own) || stat(path, &status))
			continue;
		struct dated_path other = {clock_from_timespec(status.st_mtim), g_steal_pointer(&path)};
		g_array_append_val(others, other);
	}
	g_array_sort(others, newest_first);
	for (guint i = 0; i < others->len; i++) {
		g_autofree char *path = g_array_index(others, struct dated_path, i).path;
		if (i < HISTORIES_MOST)
			send_history_at(errand, path);
	}
	send_history(errand, true, "", 0);
}

static void done(void *context)
{
	g_autofree struct errand *errand = context;
	struct errands *errands = errand->errands;
	g_clear_pointer(&errand->record, g_byte_array_unref);
	g_free(errand->path);
	errands->waiting--;
	errands->histories_waiting -= errand->type != MSG_STATFS;
	if (errands->freed)
		errands_free(errands);
}

bool errands_ask(struct errands *errands, uint8_t type, uint32_t tag, struct reader *body)
{
	size_t size = 0;
	const uint8_t *history = type == MSG_HISTORY_PUT ? wire_get_bytes(body, HISTORY_MOST, &size) : NULL;
	const char *path = type == MSG_STATFS && wire_more(body) ? wire_get_string(body, PATH_MOST) : "";
	bool swamped =
		type != MSG_STATFS && (errands->histories_waiting == HISTORIES_WAITING_MOST ||
				       peer_queued(errands->peer, LANE_BULK) > HISTORIES_MOST * HISTORY_MOST);
	if (!wire_done(body) || errands->waiting == WAITING_MOST || swamped)
		return false;
	struct errand *errand = g_new(struct errand, 1);
	*errand = (struct errand){errands, type, tag, NULL, g_strdup(path)};
	errands->waiting++;
	errands->histories_waiting += type != MSG_STATFS;
	if (type == MSG_HISTORY_PUT) {
		errand->record = g_byte_array_new();
		wire_put_u32(errand->record, HISTORY_FORMAT);
		wire_put_bytes(errand->record, history, size);
	}
	if (type == MSG_STATFS)
		workers_run(errands->services->readers, measure, done, errand);
	else
		workers_run(errands->services->clerk, type == MSG_HISTORY_PUT ? put_history : get_histories,
			    done, errand);
	return true;
}
