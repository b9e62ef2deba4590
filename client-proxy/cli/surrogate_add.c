/*
 * `stagefs surrogate add`. A bucket's credentials are looked for here, since it is the command's environment
 * that counts. They go to the mount over its control socket.
 */
#include <stdlib.h>

#include "client-proxy/cli/forward.h"
#include "client-proxy/surrogates/bucket_config.h"
#include "common/base/log.h"

static int add_bucket(const struct invocation *invocation, const struct bucket_flags *flags)
{
	auto_target target = {0};
	auto_bucket_config config = {0};
	g_autofree char *why = NULL;
	if (!target_find(invocation, &target))
		return EXIT_FAILURE;
	if (!bucket_config_find(&config, flags, &why)) {
		g_autoptr(GByteArray) input = bucket_config_encode(&config);
		struct request request = {invocation->command->name, NULL, (const char *[]){flags->url, NULL},
					  input->data, input->len};
		if (!forward_request(target.mounted, &request, &why))
			return EXIT_SUCCESS;
	}
	log_line("%s", why);
	return EXIT_FAILURE;
}

int run_surrogate_add(const struct invocation *invocation)
{
	g_autofree char *url = g_strstrip(g_strdup(invocation->operands->pdata[0]));
	struct bucket_flags flags = {
		url, invocation_flag(invocation, "endpoint"), invocation_flag(invocation, "region"),
		invocation_flag(invocation, "profile"), invocation_flag(invocation, "quota")};
	if (s3_is_url(url) && invocation_flag(invocation, "token")) {
		log_line("a bucket takes no --token; its keys come from the environment or from an AWS "
			 "profile");
		return EXIT_USAGE;
	}
	if (!s3_is_url(url) && (flags.endpoint || flags.region || flags.profile || flags.quota)) {
		log_line("--endpoint, --region, --profile and --quota are only for a URL like "
			 "s3://BUCKET/PREFIX");
		return EXIT_USAGE;
	}
	return s3_is_url(url) ? add_bucket(invocation, &flags) : run_forward(invocation);
}
