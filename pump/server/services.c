#include "pump/server/services.h"

#include "common/base/log.h"
#include "pump/export/export_identity.h"
#include "pump/watch/folder_watcher.h"

enum { READERS = 8, SEALERS_MAX = 4 };

struct applier_host services_applier_host(const struct services *services)
{
	return (struct applier_host){.loop = services->loop,
				     .tracker = services->tracker,
				     .fd_cache = services->fd_cache,
				     .lock_table = services->lock_table,
				     .watcher = services->watcher,
				     .grace = services->grace,
				     .read_only = services->read_only};
}

struct stager_host services_stager_host(const struct services *services)
{
	return (struct stager_host){.loop = services->loop,
				    .workers = services->sealers,
				    .export = services->export,
				    .issued = services->issued};
}

static void post_volumes(void *context)
{
	struct services *services = context;
	loop_post(services->loop, services->events.volumes, services->events.context);
}

int services_new(struct loop *loop, const struct service_settings *settings,
		 const struct service_events *events, struct services **out, char **why)
{
	struct services *services = *out = g_new(struct services, 1);
	struct export *export;
	int error = export_new(&(struct export_settings){settings->directory, settings->state,
							 settings->read_only, post_volumes, services,
							 settings->exclude},
			       &export, why);
	if (error) {
		g_clear_pointer(out, g_free);
		return error;
	}
	*services = (struct services){
		.loop = loop,
		.events = *events,
		.state = settings->state,
		.read_only = settings->read_only,
		.grace = settings->grace,
		.export = export,
		.export_identity = export_identify(export_path(export)),
		.ring = callback_ring_new(loop, events->callbacks, events->context),
		.fd_cache = fd_cache_new(export),
		.lock_table = lock_table_new(export, settings->read_only),
		.issued = issued_tickets_new(loop, settings->state),
		.readers = workers_new(loop, READERS),
		.sealers = workers_new(loop, CLAMP(g_get_num_processors(), 2, SEALERS_MAX)),
		.state_worker = workers_new(loop, 1),
	};
	services->tracker = tracker_new(loop, export, services->ring, settings->watches_max, events->away,
					events->context);
	services->lists = lists_new(loop, services->tracker, &settings->estimator);
	services->watcher = folder_watcher_new(services->tracker, settings->rescan);
	struct applier_host host = services_applier_host(services);
	if (!settings->read_only)
		applier_recover_all(&host);
	return 0;
}

void services_free(struct services *services)
{
	services->stopping = true;
	timer_stop(&services->sweep);
	if (services->standing)
		standing_free(g_steal_pointer(&services->standing));
	folder_watcher_free(services->watcher);
	lists_free(services->lists);
	workers_free(services->readers);
	workers_free(services->sealers);
	workers_free(services->state_worker);
	loop_drain(services->loop);
	issued_tickets_free(services->issued);
	tracker_free(services->tracker);
	fd_cache_free(services->fd_cache);
	lock_table_free(services->lock_table);
	callback_ring_free(services->ring);
	export_free(services->export);
	g_free(services);
}

struct sweep {
	struct services *services;
	bool any_left;
};

static void expire(void *context)
{
	struct sweep *sweep = context;
	sweep->any_left = lock_table_expire(sweep->services->lock_table);
	sweep->any_left |= fd_cache_expire(sweep->services->fd_cache);
}

static void expired(void *context)
{
	g_autofree struct sweep *sweep = context;
	if (sweep->any_left && !sweep->services->stopping)
		services_sweep_later(sweep->services);
}

static void start_sweep(void *context)
{
	struct sweep *sweep = g_new0(struct sweep, 1);
	sweep->services = context;
	workers_run(sweep->services->readers, expire, expired, sweep);
}

void services_sweep_later(struct services *services)
{
	timer_within(&services->sweep, services->loop, SECOND, start_sweep, services);
}
