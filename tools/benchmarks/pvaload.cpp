// pvaload COUNT SECONDS SERVER_PID: monitor B:0 .. B:<COUNT-1> with pvxs; print JSON.
#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <unistd.h>
#include <pvxs/client.h>

static double seconds_on(clockid_t clock) { timespec t; clock_gettime(clock, &t); return t.tv_sec + t.tv_nsec * 1e-9; }

int main(int argc, char **argv) {
    clockid_t server;
    if (argc != 4 || clock_getcpuclockid(atoi(argv[3]), &server)) return 2;
    int count = atoi(argv[1]);
    std::atomic<long> updates(0), heard(0);
    std::vector<char> seen(count);
    std::vector<std::shared_ptr<pvxs::client::Subscription>> monitors;
    auto context = pvxs::client::Context::fromEnv();
    for (int i = 0; i < count; i++)
        monitors.push_back(context.monitor("B:" + std::to_string(i)).maskDisconnected().event([&, i](pvxs::client::Subscription &monitor) {
            while (monitor.pop()) updates++;
            if (!seen[i]) seen[i] = 1, heard++;
        }).exec());
    for (int waited = 0; heard < count && waited < 1200; waited++) usleep(100000);
    if (heard < count) { printf("only %ld monitors connected\n", heard.load()); fflush(stdout); _exit(1); }
    sleep(2);
    long first = updates;
    double start = seconds_on(CLOCK_MONOTONIC), cpu = seconds_on(server);
    usleep(atof(argv[2]) * 1e6);
    double wall = seconds_on(CLOCK_MONOTONIC) - start;
    printf("{\"updates_per_s\": %.0f, \"cpu_share\": %.5f}\n", (updates - first) / wall, (seconds_on(server) - cpu) / wall);
    fflush(stdout);
    _exit(0);
}
