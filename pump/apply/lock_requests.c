#include "pump/apply/lock_requests.h"

bool lock_request_is_well_formed(struct reader body)
{
	struct lock_request request;
	lock_request_get(&body, &request);
	lock_set_clear(&request.wanted);
	return wire_done(&body);
}

void lock_request_answer(const struct applier_host *host, struct device_locks *locks, struct peer *peer,
			 uint32_t tag, struct reader *body)
{
	struct lock_request request;
	lock_request_get(body, &request);
	struct lock_reply reply = device_locks_serve(locks, &request);
	lock_set_clear(&request.wanted);
	GByteArray *message = tunnel_message(MSG_LOCK, tag);
	lock_reply_put(message, &reply);
	/* This takes the tracker lock, so any listing that follows the reply was made with the lock held. */
	if (request.flags & LOCK_CATCH_UP && reply.error != EAGAIN)
		folder_watcher_catch_up(host->watcher);
	peer_post(peer, LANE_NAMES, message);
}
