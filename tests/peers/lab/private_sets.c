/* Fails each request for the elements of a set with EPERM, as older kernels do for all but the owner of
 * its table. */
#include <errno.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netlink.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

ssize_t writev(int descriptor, const struct iovec *parts, int count) {
    if (count == 2 && parts[0].iov_len == sizeof(struct nlmsghdr)) {
        const struct nlmsghdr *header = parts[0].iov_base;
        if (header->nlmsg_type == (NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETSETELEM)) {
            errno = EPERM;
            return -1;
        }
    }
    return syscall(SYS_writev, descriptor, parts, count);
}
