/* Reads the credentials again on a worker. */
#include "common/s3/internal.h"

#include "common/s3/profile.h"

#define EXPIRY_MARGIN (5 * MINUTE)
#define EARLY_RENEWALS_APART MINUTE
#define RENEWALS_APART (200 * MILLISECOND) /* requests that fail together share one */

struct s3_renewal {
	struct s3 *s3; /* NULL if the result is no longer wanted */
	char *profile, **environment;
	struct s3_credentials found;
	char *why;
};

static void find(void *context)
{
	struct s3_renewal *renewal = context;
	s3_find_credentials(&renewal->found, renewal->profile, renewal->environment, &renewal->why);
}

static void take_result(struct s3 *s3, struct s3_renewal *renewal)
{
	unsigned version = s3->credentials_version;
	s3->renewal = NULL;
	s3->renewed = clock_now();
	g_free(s3->renewal_fault);
	s3->renewal_fault = g_steal_pointer(&renewal->why);
	if (renewal->found.key_id)
		s3_set_credentials(s3, &renewal->found);
	s3_resume_after_renewal(s3);
	if (version != s3->credentials_version)
		s3_notify(s3);
}

static void on_found(void *context)
{
	struct s3_renewal *renewal = context;
	if (renewal->s3)
		take_result(renewal->s3, renewal);
	s3_credentials_clear(&renewal->found);
	g_free(renewal->profile);
	g_strfreev(renewal->environment);
	g_free(renewal->why);
	g_free(renewal);
}

void s3_renew(struct s3 *s3)
{
	if (!s3->workers || s3->renewal)
		return;
	s3->renewal = g_new(struct s3_renewal, 1);
	*s3->renewal = (struct s3_renewal){
		.s3 = s3, .profile = g_strdup(s3->profile), .environment = g_strdupv(s3->environment)};
	workers_run(s3->workers, find, on_found, s3->renewal);
}

static bool has_rested(const struct s3 *s3, int64_t pause)
{
	return !s3->renewed || clock_now() - s3->renewed >= pause;
}

bool s3_renew_after_refusal(struct s3 *s3)
{
	if (has_rested(s3, RENEWALS_APART))
		s3_renew(s3);
	return s3->renewal;
}

void s3_renew_before_expiry(struct s3 *s3)
{
	int64_t expires = s3->credentials.expires;
	if (expires && clock_wall() + s3->clock_offset > expires - EXPIRY_MARGIN &&
	    has_rested(s3, EARLY_RENEWALS_APART))
		s3_renew(s3);
}

void s3_renewal_stop(struct s3 *s3)
{
	if (s3->renewal)
		s3->renewal->s3 = NULL;
	s3->renewal = NULL;
	g_clear_pointer(&s3->profile, g_free);
	g_clear_pointer(&s3->environment, g_strfreev);
	g_clear_pointer(&s3->renewal_fault, g_free);
}

void s3_renew_from(struct s3 *s3, struct workers *workers, const char *profile, char *const *environment)
{
	s3_renewal_stop(s3);
	s3_resume_after_renewal(s3);
	s3->workers = workers;
	s3->profile = g_strdup(profile);
	s3->environment = g_strdupv((char **)environment);
	s3->renewed = 0;
}
