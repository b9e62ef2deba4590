#include "pump/requests/small_requests.h"

#include "common/base/files.h"

#define HISTORY "history"

enum { HISTORY_FORMAT = 1, WAITING_MAX = 1024, HISTORIES_WAITING_MAX = 8 };

struct small_requests {
	struct services *services;
	struct peer *peer;
	uint64_t device;
	unsigned waiting, histories_waiting;
	bool freed;
};

struct small_request {
	struct small_requests *small_requests;
	uint8_t type;
	uint32_t tag;
	GByteArray *record;
	char *path; /* of the folder whose disk is measured */
};

struct small_requests *small_requests_new(struct services *services, struct peer *peer, uint64_t device)
{
	struct small_requests *small_requests = g_new(struct small_requests, 1);
	*small_requests =
		(struct small_requests){.services = services, .peer = peer_ref(peer), .device = device};
	return small_requests;
}

void small_requests_free(struct small_requests *small_requests)
{
	small_requests->freed = true;
	if (small_requests->waiting)
		return;
	peer_unref(small_requests->peer);
	g_free(small_requests);
}

static void measure(void *context)
{
	struct small_request *small_request = context;
	struct inode folder;
	struct statfs volume;
	auto_io fd = export_open_folder(small_request->small_requests->services->export, small_request->path,
					&folder);
	if (fd < 0 || io_statfs(fd, &volume))
		volume = (struct statfs){0};
	GByteArray *reply = tunnel_message(MSG_STATFS, small_request->tag);
	wire_put_u64(reply, (uint64_t)volume.f_blocks * volume.f_frsize);
	wire_put_u64(reply, (uint64_t)volume.f_bfree * volume.f_frsize);
	wire_put_u64(reply, (uint64_t)volume.f_bavail * volume.f_frsize);
	wire_put_u64(reply, volume.f_files);
	wire_put_u64(reply, volume.f_ffree);
	peer_post(small_request->small_requests->peer, LANE_URGENT, reply);
}

static char *own_history(const struct small_requests *small_requests)
{
	g_autofree char *folder = device_folder(small_requests->services->export, small_requests->device);
	return g_build_filename(folder, HISTORY, NULL);
}

static void put_history(void *context)
{
	struct small_request *small_request = context;
	g_autofree char *path = own_history(small_request->small_requests);
	GByteArray *reply = tunnel_message(MSG_HISTORY_PUT, small_request->tag);
	wire_put_u32(reply, -save_file(path, small_request->record->data, small_request->record->len));
	peer_post(small_request->small_requests->peer, LANE_URGENT, reply);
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

static void send_history(const struct small_request *small_request, bool last, const void *bytes, size_t size)
{
	GByteArray *reply = tunnel_message(MSG_HISTORY_GET, small_request->tag);
	wire_put_u8(reply, last);
	wire_put_bytes(reply, bytes, size);
	peer_post(small_request->small_requests->peer, LANE_BULK, tunnel_pack(reply));
}

static void send_history_at(const struct small_request *small_request, const char *path)
{
	g_autofree char *record = NULL;
	size_t size;
	if (!g_file_get_contents(path, &record, &size, NULL))
		return;
	struct reader in = wire_reader(record, size);
	wire_require(&in, wire_get_u32(&in) == HISTORY_FORMAT);
	const uint8_t *bytes = wire_get_bytes(&in, HISTORY_MAX, &size);
	if (wire_done(&in))
		send_history(small_request, false, bytes, size);
}

static void get_histories(void *context)
{
	struct small_request *small_request = context;
	const char *state = export_state(small_request->small_requests->services->export);
	g_autofree char *own = own_history(small_request->small_requests);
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
		if (i < HISTORIES_MAX)
			send_history_at(small_request, path);
	}
	send_history(small_request, true, "", 0);
}

static void done(void *context)
{
	g_autofree struct small_request *small_request = context;
	struct small_requests *small_requests = small_request->small_requests;
	g_clear_pointer(&small_request->record, g_byte_array_unref);
	g_free(small_request->path);
	small_requests->waiting--;
	small_requests->histories_waiting -= small_request->type != MSG_STATFS;
	if (small_requests->freed)
		small_requests_free(small_requests);
}

bool small_requests_ask(struct small_requests *small_requests, uint8_t type, uint32_t tag,
			struct reader *body)
{
	size_t size = 0;
	const uint8_t *history = type == MSG_HISTORY_PUT ? wire_get_bytes(body, HISTORY_MAX, &size) : NULL;
	const char *path =
		type == MSG_STATFS && wire_more(body) ? wire_get_string(body, PATH_LENGTH_MAX) : "";
	bool swamped = type != MSG_STATFS &&
		       (small_requests->histories_waiting == HISTORIES_WAITING_MAX ||
			peer_queued(small_requests->peer, LANE_BULK) > HISTORIES_MAX * HISTORY_MAX);
	if (!wire_done(body) || small_requests->waiting == WAITING_MAX || swamped)
		return false;
	struct small_request *small_request = g_new(struct small_request, 1);
	*small_request = (struct small_request){small_requests, type, tag, NULL, g_strdup(path)};
	small_requests->waiting++;
	small_requests->histories_waiting += type != MSG_STATFS;
	if (type == MSG_HISTORY_PUT) {
		small_request->record = g_byte_array_new();
		wire_put_u32(small_request->record, HISTORY_FORMAT);
		wire_put_bytes(small_request->record, history, size);
	}
	if (type == MSG_STATFS)
		workers_run(small_requests->services->readers, measure, done, small_request);
	else
		workers_run(small_requests->services->state_worker,
			    type == MSG_HISTORY_PUT ? put_history : get_histories, done, small_request);
	return true;
}
