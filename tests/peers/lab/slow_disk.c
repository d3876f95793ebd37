/* Makes each fsync wait for as many milliseconds as the file that DISK_DELAY_FILE names says. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int descriptor) {
    FILE *file = fopen(getenv("DISK_DELAY_FILE"), "r");
    unsigned millis = 0;
    if (file) {
        if (fscanf(file, "%u", &millis) == 1)
            usleep(millis * 1000);
        fclose(file);
    }
    return syscall(SYS_fsync, descriptor);
}
